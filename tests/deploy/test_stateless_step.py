"""The ONNX and pt2 steps give the rows and flags of `Decoder.step`.

Writing a file takes seconds, so one device goes through both formats. test_contract.py runs every
model's step in torch.
"""

import json
import logging
import subprocess
import sys
from collections import namedtuple
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

import premov
from premov.deploy.stateless_step import StatelessStep
from premov.device.detector import Detection
from premov.device.governor import Limits

LOW, HIGH, SPEED = 17.0, 24.0, 30.0
Exported = namedtuple("Exported", "file about step")


@pytest.fixture(scope="module", autouse=True)
def no_debug_log():
    """pytest would record every trace of torch's exporter, which is slow."""
    logging.disable(logging.DEBUG)
    yield
    logging.disable(logging.NOTSET)


@pytest.fixture(scope="module")
def trained(planted, quick, tmp_path_factory):
    """Gives a decoder, and 4 s of its EEG on electrode offsets of up to 30 mV."""

    def get(model="ridge", sfreq=512.0, preprocess="causal"):
        dataset = planted(n_runs=1, sfreq=sfreq)
        changes = {"preprocess.ica": "none", "preprocess.smooth_hz": 10}
        chosen = quick(changes, model=model, preprocess=preprocess)
        run = premov.train(dataset, chosen, tmp_path_factory.mktemp(model))
        eeg = (
            dataset.recordings[0].raw.get_data(tmin=2.5, tmax=6.5)
            + np.linspace(-0.03, 0.03, 8)[:, None]
        )
        eeg[:, 0] = eeg.mean(1)  # or the filters would need a while to settle
        return premov.load_decoder(run.path), eeg.astype(np.float32)

    return get


@pytest.fixture(scope="module")
def device(trained):
    """A decoder that moves while x is far from 20 cm, and its EEG."""
    plain, eeg = trained()
    both, stays, home = np.ones(2), np.full(2, np.nan), np.array([20, np.nan])
    limits = Limits(LOW * both, HIGH * both, SPEED * both, 35.0, 20 * both, home, stays, 0.1)
    weights, scale = np.full((2, 2, len(plain.matrix)), 0.02), np.array([0.3, 0])
    start = np.array([0.9, 0.0])
    detection = Detection(np.array([0, 2, 6]), weights, 20 * both, scale, 3, start, 0.4, 12)
    return premov.Decoder(replace(plain.parts, limits=limits, detection=detection)), eeg


@pytest.fixture(scope="module", params=["onnx", "pt2"])
def exported(device, tmp_path_factory, request):
    """The device's file, opened as the manual does it."""
    file = tmp_path_factory.mktemp("step") / f"decoder.{request.param}"
    premov.export(device[0], file, format=request.param, streaming=True)
    return (open_onnx if request.param == "onnx" else open_pt2)(file)


def open_onnx(file):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(file, options)
    about = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    names = [output.name for output in session.get_outputs()]
    assert names == ["row", "ready", "valid", "moving", "next_state"]
    return Exported(file, about, lambda x, state: session.run(None, {"eeg": x, "state": state}))


def open_pt2(file):
    files = {"premov.json": ""}
    step = torch.export.load(file, extra_files=files).module()
    about = json.loads(files["premov.json"])
    return Exported(file, about, lambda x, state: step(torch.as_tensor(x), torch.as_tensor(state)))


def spoiled(eeg, fault):
    eeg, at = eeg.copy(), eeg.shape[1] // 4
    if fault == "pop":
        eeg[4, at : at + 9] += 2e-3
    elif fault == "flat":
        eeg[2, at : 2 * at] = eeg[2, at]
    elif fault == "frozen":
        eeg[:, at : at + 7] = eeg[:, at, None]
    elif fault == "lost":
        eeg[1, at : at + 12], eeg[:, 2 * at], eeg[0, 3 * at] = np.nan, np.inf, -np.inf
    elif fault == "lost at first":
        eeg[3, :2] = np.nan
    elif fault == "huge":
        eeg[5, at], eeg[6, 2 * at] = 3e38, 500
    elif fault == "microvolts":
        eeg *= 1e6
    return eeg


def streamed(step, eeg, n_samples, state):
    """For every chunk, all the outputs but the state, side by side."""
    steps = []
    for first in range(0, eeg.shape[1] - n_samples + 1, n_samples):
        *outputs, state = step(eeg[:, first : first + n_samples], state)
        steps.append(np.concatenate([np.asarray(output) for output in outputs]))
    return np.array(steps)


def through(exported, eeg):
    about = exported.about
    return streamed(exported.step, eeg, about["chunk_samples"], np.zeros(about["state_size"]))


def assert_as_step(steps, decoder, eeg, n_samples):
    decoder.reset()
    rows = decoder.step(torch.tensor(eeg[:, : len(steps) * n_samples]))
    ready = steps[steps[:, 2] == 1]
    np.testing.assert_allclose(ready[:, :2], rows, atol=1e-4)
    np.testing.assert_array_equal(ready[:, 3], decoder.valid)
    if decoder.for_device:
        np.testing.assert_array_equal(ready[:, 4], decoder.moving)


@pytest.mark.parametrize(
    "fault", [None, "pop", "flat", "frozen", "lost", "lost at first", "huge", "microvolts"]
)
def test_a_device_gives_the_rows_and_flags_of_step_and_keeps_its_limits(device, exported, fault):
    decoder, eeg = device
    eeg = spoiled(eeg, fault)
    steps = through(exported, eeg)
    assert_as_step(steps, decoder, eeg, 5)
    assert steps[:, 3].all() == (fault is None)
    assert fault or 0.1 < steps[:, 4].mean() < 0.9
    assert steps[:, :2].min() >= LOW and steps[:, :2].max() <= HIGH
    assert np.abs(np.diff(steps[:, :2], axis=0)).max() <= SPEED / 100 + 1e-5


def test_a_chunk_that_completes_no_row_repeats_the_last(device, exported):
    steps = through(exported, device[1][:, :1280])
    waits = np.flatnonzero(steps[:, 2] == 0)
    assert len(waits) == 256 - 250  # chunks and rows in 2.5 s
    np.testing.assert_array_equal(steps[waits][:, [0, 1, 3, 4]], steps[waits - 1][:, [0, 1, 3, 4]])


def test_the_file_describes_itself_and_holds_no_path(device, exported):
    decoder, about = device[0], exported.about
    assert about["channels"] == decoder.channels
    assert (about["sfreq"], about["output_sfreq"], about["chunk_samples"]) == (512, 100, 5)
    assert (about["targets"], about["units"]) == (["x", "y"], ["cm", "cm"])
    assert (about["low"], about["high"], about["max_speed"]) == ([LOW] * 2, [HIGH] * 2, [SPEED] * 2)
    assert about["rest_tested"] is False
    assert about["for_device"] is True
    assert str(Path(premov.__file__).parent).encode() not in exported.file.read_bytes()


@pytest.mark.parametrize(("model", "sfreq"), [("mlr", 160.0), ("kalman", 100.0)])
def test_another_decoder_gives_nan_for_lost_samples_as_step_does(trained, model, sfreq):
    decoder, eeg = trained(model, sfreq)
    eeg, step = spoiled(eeg[:, : round(1.5 * sfreq)], "lost"), StatelessStep(decoder)
    state = torch.zeros(step.state_size, dtype=torch.float64)
    steps = streamed(step, torch.tensor(eeg), step.n_samples, state)
    assert np.isnan(steps).any()
    assert_as_step(steps, decoder, eeg, step.n_samples)


@pytest.mark.parametrize("format", ["onnx", "pt2"])
def test_a_decoder_that_reads_ahead_is_refused(trained, format):
    decoder = trained(sfreq=100.0, preprocess="generic")[0]
    with pytest.raises(premov.PremovError, match=r"reads .* s ahead.*preprocess=causal"):
        premov.export(decoder, "step", format=format, streaming=True)


class Gru(torch.nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.gru = torch.nn.GRU(n_chans, 4, batch_first=True)
        self.out = torch.nn.Linear(4, n_outputs)

    def forward(self, x):
        return self.step(x, None)[0]

    def step(self, x, state):
        y, state = self.gru(x.transpose(1, 2), state)
        return self.out(y).transpose(1, 2), state


@pytest.mark.parametrize(("model", "ensemble"), [("premovnet_cnn_lstm", 1), (Gru, 2)])
def test_a_networks_pt2_step_streams_in_a_process_with_only_torch(planted, quick, model, ensemble):
    dataset = planted(n_runs=1)
    changes = {"preprocess.ica": "none", "trainer.max_epochs": 1, "ensemble": ensemble}
    premov.train(dataset, quick(changes, model=model), "run")
    decoder = premov.load_decoder("run", allow=[Gru])
    premov.export(decoder, "step.pt2", format="pt2", streaming=True)
    eeg = torch.tensor(dataset.recordings[0].raw.get_data(tmax=2)).float()
    torch.save(eeg, "eeg.pt")
    script = """
import json, sys, torch
files = {"premov.json": ""}
step = torch.export.load("step.pt2", extra_files=files).module()
about = json.loads(files["premov.json"])
state, rows = torch.zeros(about["state_size"], dtype=torch.float64), []
for chunk in torch.load("eeg.pt").split(about["chunk_samples"], 1):
    row, ready, valid, state = step(chunk, state)
    assert not state.requires_grad  # or a long stream would keep its whole graph
    rows.append(row)
assert not {"premov", "mne", "braindecode"} & sys.modules.keys()
torch.save(torch.stack(rows), "rows.pt")
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True)
    np.testing.assert_allclose(torch.load("rows.pt"), decoder(eeg), atol=1e-3)


def test_a_model_that_onnx_cannot_express_is_refused(device):
    class Branching(torch.nn.Module):
        def forward(self, x):
            return x[:, :2, 0] if x.sum() > 0 else x[:, :2, 1]

    decoder = premov.Decoder(device[0].parts)
    decoder.predictor.model = Branching()
    with pytest.raises(premov.PremovError, match=r"cannot be exported as onnx.*torchscript"):
        premov.export(decoder, "decoder.onnx", format="onnx")
    assert not Path("decoder.onnx").exists()


def test_a_missing_package_says_what_to_install(device, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(premov.PremovError, match=r"pip install --upgrade onnx onnxscript"):
        premov.export(device[0], "decoder.onnx", format="onnx")
