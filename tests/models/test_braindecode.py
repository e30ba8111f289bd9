"""braindecode's networks get the input that they were designed for."""

import pytest
import torch

import premov
from premov.folds.windows import Shape
from premov.models.creation import create_model
from premov.notes import Code, Note
from premov.runs.fitting import band_warnings

PRESETS = ("eegnet", "shallow_fbcsp_net", "deep4net", "eegtcnet", "eegconformer")


def built(settings, sfreq=100.0):
    torch.manual_seed(0)
    shape = Shape(("C3", "Cz", "C4"), settings.window.n_times(sfreq), ("x",), sfreq)
    return create_model(settings.model, shape)


@pytest.mark.parametrize("sfreq", [100.0, 250.0])
@pytest.mark.parametrize("name", PRESETS)
def test_no_layer_is_idle(name, sfreq):
    settings = premov.configure(model=name)
    model = built(settings, sfreq).double().eval()
    assert not model.notes and not band_warnings(model, settings, sfreq)
    x = torch.randn(16, 3, model.context, dtype=torch.float64, requires_grad=True)
    model(x).square().sum().backward()
    for key, weight in model.named_parameters():
        if weight.dim() > 1:  # every tap of a kernel, and attention's queries and keys
            assert weight.grad.abs().amax(0).min() > 1e-14, key
    assert sfreq != 100 or x.grad[..., -3:].any(), "it ignores the newest samples"


@pytest.mark.parametrize("name", [*PRESETS, "sequence_net", "fusion_net"])
def test_a_band_that_leaves_out_the_rhythms_is_warned_of(name):
    settings = premov.configure(model=name).replace({"preprocess.band_hz": [0.5, 3]})
    (note,) = band_warnings(built(settings), settings, 100)
    assert note.code is Code.BAND_FILTERED_OUT
    assert note.fields["bands"].endswith("30")
    assert (note.fields["low_hz"], note.fields["high_hz"]) == (0.5, 3)


def test_a_run_shows_a_shrunk_network_and_a_lost_slow_band(planted, quick):
    changes = {"preprocess.ica": "none", "trainer.max_epochs": 1, "refit": False}
    for settings, code, field, value in (
        (
            quick(changes | {"window.lag_ms": 500}, model="deep4net"),
            Code.BRAINDECODE_WARNING,
            "text",
            "smaller than the minimum",
        ),
        (quick(model="ridge", preprocess="rhythms"), Code.BAND_FILTERED_OUT, "bands", "0.5-3"),
    ):
        table = premov.train(planted(n_runs=1), settings, settings.model["name"]).table("notes")
        notes = map(Note.from_row, table.to_dict("records"))
        assert any(note.code is code and value in note.fields[field] for note in notes)


def test_a_network_that_is_offered_pretrained_says_that_it_is_not():
    changes = {"model.network": "BIOT", "window.lag_ms": 1995, "model.options.num_layers": 1}
    notes = built(premov.configure(model="braindecode").replace(changes), 200.0).notes
    texts = [note.fields["text"] for note in notes if note.code is Code.BRAINDECODE_WARNING]
    assert "starts from random weights" in " ".join(texts)
