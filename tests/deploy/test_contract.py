"""What holds for every regression model: fit, save, load, export and stream, with the same rows."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import premov
from premov.cli.main import main
from premov.deploy.stateless_step import StatelessStep, run_steps
from premov.models.creation import is_classifier
from premov.resources import CONF

PRESETS = sorted(file.stem for file in (CONF / "model").glob("*.yaml"))
REGRESSORS = [name for name in PRESETS if not is_classifier(premov.configure(model=name).model)]
OWN = "torch_only_net.Tiny"
CHANGES = {
    "braindecode": {"model.network": "SCCNet"},
    "custom": {"model.module": OWN, "model.options": {"width": 4}},
    "deep4net": {"model.options": {f"n_filters_{i}": 8 for i in ("time", "spat", 2, 3, 4)}},
    "eegconformer": {"model.options": {"num_layers": 1, "n_filters_time": 8, "num_heads": 2}},
    "eegtcnet": {"model.options": {"filter_1": 2}},
    "shallow_fbcsp_net": {"model.options": {"n_filters_time": 8, "n_filters_spat": 8}},
}
NETWORK = """
from torch import nn

class Tiny(nn.Sequential):
    def __init__(self, n_chans, n_times, n_outputs, width):
        super().__init__(nn.Flatten(), nn.Linear(n_chans * n_times, width))
        self.append(nn.Linear(width, n_outputs))
"""
few = settings(
    max_examples=4, deadline=None, derandomize=True, database=None, phases=[Phase.generate]
)


@pytest.fixture(scope="module")
def trained(planted, quick, tmp_path_factory):
    """Gives a model's run, its checkpoint's decoder, its export and a recording, trained once."""
    folder, made = tmp_path_factory.mktemp("contract"), {}
    (folder / "torch_only_net.py").write_text(NETWORK)
    sys.path.append(str(folder))

    def get(model, sfreq=200.0, preprocess="causal", smooth_hz=None):
        key = (model, sfreq, preprocess, smooth_hz)
        if key not in made:
            changes = {
                "trainer.max_epochs": 1,
                "preprocess.smooth_hz": smooth_hz,
                "preprocess.ica": "none",
            }
            chosen = quick(changes | CHANGES.get(model, {}), model=model, preprocess=preprocess)
            dataset = planted(n_runs=1, sfreq=sfreq)
            run = premov.train(dataset, chosen, tmp_path_factory.mktemp(model))
            decoder = premov.load_decoder(run.path, allow=[OWN])
            premov.export(decoder, run.path / "decoder.pt")
            made[key] = run, decoder, torch.jit.load(run.path / "decoder.pt"), dataset.recordings[0]
        return made[key]

    yield get
    sys.path.remove(str(folder))


def volts(recording, seconds=None):
    return torch.tensor(recording.raw.get_data(tmax=seconds), dtype=torch.float32)


def streamed(decoder, eeg, sizes):
    decoder.reset()
    edges = np.cumsum(sizes * (1 + eeg.shape[1] // sum(sizes)))
    return torch.cat([decoder.step(chunk) for chunk in eeg.tensor_split(edges.tolist(), 1)])


def assert_same_rows(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=2e-3)  # cm, of a movement with an SD of 5


@pytest.mark.parametrize("model", REGRESSORS)
def test_checkpoint_and_export_give_the_rows_that_were_scored(trained, model):
    run, decoder, exported, recording = trained(model)
    scored = run.table("predictions")
    rows = (scored.time_s * exported.output_sfreq).round().astype(int)
    assert scored.x_pred.std() > 1e-3
    for module in (decoder, exported):
        assert_same_rows(module(volts(recording)).numpy()[rows], scored[["x_pred", "y_pred"]])
    assert exported.channels == recording.raw.ch_names
    assert (exported.sfreq, exported.targets, exported.units) == (200, ["x", "y"], ["cm", "cm"])


@pytest.mark.parametrize("model", REGRESSORS)
@few
@given(sizes=st.lists(st.integers(0, 90), min_size=3, max_size=9).filter(lambda s: sum(s) > 40))
def test_chunking_changes_nothing(trained, model, sizes):
    _, _, exported, recording = trained(model)
    eeg = volts(recording, 1.5)
    assert_same_rows(streamed(exported, eeg, sizes), exported(eeg))


@pytest.mark.parametrize("model", REGRESSORS)
@few
@given(cut=st.integers(1, 280))
def test_no_future_sample_changes_an_earlier_row(trained, model, cut):
    _, _, exported, recording = trained(model)
    eeg = volts(recording, 1.5)
    changed = torch.cat([eeg[:, :cut], 3 * eeg[:, cut:].flip(0)], 1)
    before, after, n = exported(eeg), exported(changed), (cut + 1) // 2
    assert exported.lookahead_s == 0
    np.testing.assert_allclose(after[:n], before[:n], atol=1e-5)
    assert (after[n:] - before[n:]).abs().max() > 1e-3


@pytest.mark.parametrize("model", REGRESSORS)
def test_the_stateless_step_gives_the_rows_of_a_call(trained, model):
    _, decoder, _, recording = trained(model)
    step, eeg = StatelessStep(decoder), volts(recording, 0.3)
    stepped = run_steps(step, step.n_samples, step.example_inputs()[1], eeg)
    assert_same_rows(stepped["row"][1:], decoder(eeg)[1:])  # the first is of a constant signal
    assert stepped["valid"].equal(decoder.valid)


def test_a_stream_that_began_in_inference_mode_goes_on_outside_it(trained):
    _, decoder, exported, recording = trained("ridge")
    eeg = volts(recording, 3)
    for module in (decoder, exported):
        module.reset()
        with torch.inference_mode():
            first = module.step(eeg[:, :400])
        assert_same_rows(torch.cat([first, module.step(eeg[:, 400:])]), module(eeg))


@pytest.mark.parametrize("sfreq", [500.0, 512.0, 160.0, 1000.0])
@pytest.mark.parametrize("preprocess", ["causal", "generic"])
def test_streaming_gives_the_same_rows_after_the_stated_delay(trained, sfreq, preprocess):
    run, _, exported, recording = trained("ridge", sfreq, preprocess, smooth_hz=5)
    eeg = torch.cat([volts(recording), volts(recording, 5)], 1)
    whole, live = exported(eeg), streamed(exported, eeg, [1, 5, 0, 64, 700, 2])
    assert len(whole) == 2500
    assert len(whole) - len(live) == pytest.approx(100 * exported.lookahead_s, abs=1)
    assert_same_rows(live, whole[: len(live)])
    scored = run.table("predictions")
    rows = (scored.time_s * 100).round().astype(int)
    assert_same_rows(exported(volts(recording)).numpy()[rows], scored[["x_pred", "y_pred"]])


@pytest.mark.parametrize("model", ["ridge", "kalman", "premovnet_cnn_lstm", "eegnet"])
def test_a_pt2_export_takes_any_length(trained, model):
    _, decoder, _, recording = trained(model, 512.0 if model == "ridge" else 200.0)
    premov.export(decoder, "decoder.pt2", format="pt2")
    module = torch.export.load("decoder.pt2").module()
    for seconds in (0.2, 4.01):
        eeg = volts(recording, seconds)
        assert_same_rows(module(eeg).detach(), decoder(eeg))


def test_an_export_needs_only_torch_and_agrees_with_premov_predict(trained):
    models = ["mlr", "ridge", "premovnet_mlp", "premovnet_cnn_lstm", "eegnet", "custom"]
    runs, recording = [trained(model)[0].path for model in models], trained("mlr")[3]
    torch.save(volts(recording), "eeg.pt")
    recording.raw.copy().reorder_channels(recording.raw.ch_names[::-1]).save(
        "eeg_raw.fif", verbose="error"
    )
    script = """
import gc, sys
gc.disable()  # which saves a second of imports
import torch
rows = [torch.jit.load(f"{run}/decoder.pt")(torch.load("eeg.pt")) for run in sys.argv[1:]]
assert not {"premov", "scipy", "mne", "braindecode"} & sys.modules.keys()
torch.save(rows, "rows.pt")
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", script, *runs], check=True)
    for run, rows in zip(runs, torch.load("rows.pt"), strict=True):
        for source in (run, run / "decoder.pt"):
            assert main(["predict", str(source), "eeg_raw.fif", "--force", "--allow", OWN]) == 0
            table = pd.read_csv("predictions.csv")
            assert_same_rows(table[["x", "y"]], rows)
            np.testing.assert_allclose(table.time_s, np.arange(2000) / 100)


def test_a_checkpoint_imports_no_code_unless_it_is_allowed(trained):
    with pytest.raises(premov.PremovError, match=r"torch_only_net\.Tiny.*--allow"):
        premov.load_decoder(trained("custom")[0].path)


def test_lost_samples_are_flagged_and_then_forgotten(trained):
    _, _, exported, recording = trained("premovnet_mlp")
    eeg = volts(recording)
    clean = exported(eeg)
    eeg[3, 400:420], eeg[:, 410] = float("nan"), float("inf")
    live = streamed(exported, eeg, [7, 33])
    assert live[:, 0].isnan().nonzero()[:, 0].tolist() == [*range(200, 235)]
    assert_same_rows(live, exported(eeg))
    assert_same_rows(live[1500:], clean[1500:])


def test_a_frozen_amplifier_is_flagged(trained):
    _, _, exported, recording = trained("mlr")
    eeg = volts(recording, 5)
    eeg[:, 399:500] = eeg.mean(1, keepdim=True)  # no step, which would be a fault of its own
    exported.reset()
    valid = torch.cat([(exported.step(chunk), exported.valid)[1] for chunk in eeg.split(13, 1)])
    assert (~valid).nonzero()[:, 0].tolist() == [*range(200, 275)]


def test_a_wrong_channel_count_is_a_clear_error(trained):
    exported = trained("mlr")[2]
    for call in (exported, exported.step):
        with pytest.raises(torch.jit.Error, match=r"takes \[8 channels, samples\].*\[100, 8\]"):
            call(torch.zeros(100, 8))


def test_a_raw_and_an_array_are_decoded_like_a_recording(trained):
    _, decoder, exported, recording = trained("mlr")
    eeg, expected = recording.raw.get_data(), decoder(volts(recording))
    backwards = recording.raw.copy().reorder_channels(recording.raw.ch_names[::-1])
    for source in (backwards, [backwards], eeg, recording):
        assert_same_rows(premov.predict(exported, source)[["x", "y"]], expected)
    assert_same_rows(decoder(eeg[::-1].copy()[::-1]), expected)
    decoder.reset()
    assert_same_rows(decoder.step(eeg), expected)
    with pytest.raises(premov.PremovError, match=r"shape \[4000, 8\]"):
        premov.predict(decoder, eeg.T)
    with pytest.raises(premov.PremovError, match=r"premov\.predict\(decoder, raw\)"):
        decoder(backwards)
