from premov.reporting.printed_names import printed_key, printed_value


def test_known_keys_and_models_get_their_published_names():
    assert printed_key("window.lag_ms") == "Lag (ms)"
    assert printed_value("model", "premovnet_cnn_lstm") == "PreMovNet-II"
    assert printed_value("model.name", "mlr") == "mLR"


def test_anything_else_stays_as_it_is():
    assert printed_key("model.options.width") == "model.options.width"
    assert printed_value("data", "mlr") == "mlr"
    assert printed_value("model.hidden", [64, 16]) == "[64, 16]"
