"""The names of models and settings as a paper prints them. Files and commands keep the keys."""

_KEYS = {
    "model": "Model",
    "model.alpha": "Ridge penalty",
    "model.dropout": "Dropout",
    "model.filters": "Filters",
    "model.hidden": "Hidden units",
    "model.history_s": "History (s)",
    "model.n_components": "Components",
    "model.shrinkage": "Shrinkage",
    "optimizer": "Optimizer",
    "preprocess": "Preprocessing",
    "preprocess.band_hz": "Band (Hz)",
    "preprocess.channels": "Channels",
    "preprocess.reference": "Reference",
    "preprocess.sfreq": "Sampling rate (Hz)",
    "split.train_minutes": "Training data (min)",
    "trainer.batch_size": "Batch size",
    "trainer.lr": "Learning rate",
    "trainer.max_epochs": "Epochs",
    "trainer.weight_decay": "Weight decay",
    "window.gap_ms": "Gap (ms)",
    "window.lag_ms": "Lag (ms)",
}
_VALUES = {
    "model": {
        "bandpower_lda": "Band-power LDA",
        "csp_lda": "CSP-LDA",
        "fbcsp": "FBCSP",
        "kalman": "Kalman filter",
        "mlr": "mLR",
        "mlr_gradient": "mLR (gradient descent)",
        "pls": "PLS",
        "premovnet_cnn_lstm": "PreMovNet-II",
        "premovnet_mlp": "PreMovNet-I",
    },
    "optimizer": {"adam": "Adam", "adamw": "AdamW", "sgd": "SGD"},
}


def printed_key(key: str) -> str:
    """Name a setting, as ``Lag (ms)`` for ``window.lag_ms``. An unknown key stays as it is."""
    return _KEYS.get(key.removesuffix(".name"), key)


def printed_value(key: str, value: object) -> str:
    """Name a setting's value, as ``mLR`` for the model ``mlr``. Any other is ``str(value)``."""
    return _VALUES.get(key.removesuffix(".name"), {}).get(str(value), str(value))
