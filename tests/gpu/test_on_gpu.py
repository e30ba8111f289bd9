"""Each kind of network on a real GPU, against the CPU. ``make test-gpu`` runs these.

``PREMOV_TEST_ACCELERATOR`` names another accelerator than ``cuda``: ``mps``, or ``cpu`` to try the
tests themselves.
"""

import os
import time
from contextlib import contextmanager

import mne
import numpy as np
import pytest
import torch
from pytorch_lightning import LightningModule
from torch import nn

import premov
from premov.folds.windows import Shape
from premov.models.adapters import as_model
from premov.training.tracking import Tracker

ACCELERATOR = os.environ.get("PREMOV_TEST_ACCELERATOR", "cuda")
pytestmark = [
    pytest.mark.skipif(
        ACCELERATOR == "cuda" and not torch.cuda.is_available(),
        reason="torch sees no NVIDIA GPU, so nothing was tested on one",
    ),
    pytest.mark.filterwarnings(
        "default", "ignore:.*torch.jit"
    ),  # list a GPU's own warnings, and go on
]


class Tcn(nn.Sequential):
    def __init__(self, n_chans, n_outputs):
        hidden = nn.Conv1d(n_chans, 8, 5, dilation=3), nn.BatchNorm1d(8), nn.Dropout(0.1)
        super().__init__(*hidden, nn.Conv1d(8, n_outputs, 1))


class Lstm(nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.lstm = nn.LSTM(n_chans, 8, batch_first=True)
        self.out = nn.Linear(8, n_outputs)

    def forward(self, x):
        return self.step(x, None)[0]

    def step(self, x, state):
        y, state = self.lstm(x.mT, state)
        return self.out(y).mT, state


class LogPower(nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.out = nn.Linear(n_chans, n_outputs)

    def forward(self, x):
        return self.out(x.var(2).log())


class OwnStep(LightningModule):
    def __init__(self, n_chans, n_times, n_outputs):
        super().__init__()
        self.out = nn.Linear(n_chans * n_times, n_outputs)
        self.n_steps = nn.Buffer(torch.zeros(()))

    def forward(self, x):
        return self.out(x.flatten(1))

    def training_step(self, batch, batch_idx):
        self.n_steps += 1
        x, y = batch
        return nn.functional.l1_loss(self(x), y)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.003)


OWN_CLASSES = [Tcn, Lstm, LogPower, OwnStep]
FASTER = {"trainer.lr": 0.01}
BROADBAND = {"preprocess.band_hz": [None, None]}
KINDS = {
    "window": ("premovnet_cnn_lstm", {"model.filters": [16, 16]}),
    "sequence": (Tcn, FASTER),
    "augmented": (Tcn, FASTER),
    "sequence_net": ("sequence_net", {"model.history_s": 1, "model.crop_s": 1}),
    "causal_net": ("causal_net", {}),
    "recurrent": (Lstm, FASTER),
    "classifier": (
        LogPower,
        {"trainer.lr": 0.1, "trainer.batch_size": 8, "preprocess.reference": "none"} | BROADBAND,
    ),
    "ensemble": ("premovnet_mlp", {"ensemble": 2}),
    "lightning_module": (OwnStep, {}),
}
N_EPOCHS = 12


@pytest.fixture(autouse=True)
def restore_determinism():
    yield
    torch.use_deterministic_algorithms(False)  # Lightning sets it for the whole process


def fists():
    """A rhythm is weaker at C3 for one class, and at C4 for the other."""
    rng, time_s = np.random.default_rng(0), np.arange(200 * 60) / 100
    labels = rng.permutation([0, 1] * 30)
    size = np.where(labels.repeat(200) == np.arange(2)[:, None], 0.3, 2)
    eeg = rng.normal(size=size.shape) + size * np.sin(2 * np.pi * 11 * time_s)
    raw = mne.io.RawArray(1e-5 * eeg, mne.create_info(["C3", "C4"], 100, "eeg"), verbose="error")
    trials = [premov.Trial(i + 1, 2 * i, 2 * i + 1.5, f"T{n + 1}") for i, n in enumerate(labels)]
    recording = premov.Recording(raw, "S1", "R1", "R1", None, tuple(trials))
    return premov.InMemory(recordings=[recording])


@contextmanager
def devices_used():
    """Collect the devices that a layer's input was on, in training and in scoring."""
    used = {"training": set(), "scoring": set()}

    def record(module, inputs):
        if inputs and isinstance(x := inputs[0], torch.Tensor):
            if torch.is_grad_enabled() and module.training:
                used["training"].add(x.device.type)
            elif {weight.requires_grad for weight in module.parameters()} == {False}:
                used["scoring"].add(x.device.type)

    with nn.modules.module.register_module_forward_pre_hook(record):
        yield used


def score(run):
    rows = run.table("results").query("split == 'test' and metric in ('r', 'balanced_accuracy')")
    return rows.value.mean()


@pytest.mark.parametrize("kind", KINDS)
def test_it_trains_scores_resumes_and_exports_as_on_the_cpu(kind, planted, quick, monkeypatch):
    model, changes = KINDS[kind]
    changes = changes | {
        "preprocess.ica": "none",
        "refit": False,
        "trainer.max_epochs": N_EPOCHS,
        "trainer.patience": N_EPOCHS,
        "trainer.deterministic": True,
        "trainer.accelerator": ACCELERATOR,
    }
    if kind == "augmented":
        pytest.importorskip("braindecode")
    settings = quick(changes, model=model, augment="noise" if kind == "augmented" else "")
    dataset = fists() if kind == "classifier" else planted()

    with devices_used() as used:
        run = premov.train(dataset, settings.replace({"audit": True}), "run")
    assert ACCELERATOR in used["training"] & used["scoring"]
    assert run.manifest.accelerator == ACCELERATOR
    # Dropout draws other numbers there, so the two fits are only alike.
    on_cpu = premov.train(dataset, settings.replace({"trainer.accelerator": "cpu"}), "cpu")
    assert score(on_cpu) > 0.6
    assert score(run) == pytest.approx(score(on_cpu), abs=0.1)

    def interrupt(self, subject, fold, epoch, *losses):
        if epoch == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Tracker, "log_epoch", interrupt)
    with pytest.raises(KeyboardInterrupt):
        premov.train(dataset, settings, "resumed")
    epochs = []
    monkeypatch.setattr(Tracker, "log_epoch", lambda *arguments: epochs.append(arguments[3]))
    premov.train(dataset, settings, "resumed")
    assert epochs[0] == 2
    decoder, resumed = (premov.load_decoder(name, OWN_CLASSES) for name in ("run", "resumed"))
    torch.testing.assert_close(resumed.state_dict(), decoder.state_dict(), rtol=0, atol=0)

    # The export runs on the CPU. A GPU's convolutions round to TF32, which has 3 digits.
    premov.export(decoder, "decoder.pt")
    exported, scored = torch.jit.load("decoder.pt"), run.table("predictions")
    eeg = torch.tensor(dataset.recordings[-1].raw.get_data())
    if kind == "classifier":
        expected = scored[["p_T1", "p_T2"]].iloc[-1]
        np.testing.assert_allclose(exported(eeg[:, -200:-50])[0], expected, atol=0.01)
    else:
        live = torch.cat([exported.step(chunk) for chunk in eeg.split(200, 1)]).numpy()
        rows = live[(100 * scored.time_s).round().astype(int)]
        np.testing.assert_allclose(rows, scored[["x_pred", "y_pred"]], atol=0.05)  # SD: 5 cm
    if kind == "lightning_module":
        assert decoder.parts.model.network.n_steps > 0


@torch.no_grad()
def test_a_recurrent_network_decodes_more_steps_than_cudnn_takes():
    network, x = Lstm(2, 1), torch.randn(1, 2, 70_000)
    expected = network(x)
    model = as_model(network, Shape(("a", "b"), 26, ("x",), 100.0)).eval().to(ACCELERATOR)
    torch.testing.assert_close(model(x.to(ACCELERATOR)).cpu(), expected, rtol=0, atol=1e-3)


def test_premovnet_ii_is_timed_on_both(planted, quick, monkeypatch, capsys):
    dataset, ends = planted(n_trials=30), []
    monkeypatch.setattr(Tracker, "log_epoch", lambda *_: ends.append(time.perf_counter()))
    changes = {"preprocess.ica": "none", "refit": False, "trainer.max_epochs": 4}
    for accelerator in dict.fromkeys([ACCELERATOR, "cpu"]):
        settings = quick(changes | {"trainer.accelerator": accelerator}, model="premovnet_cnn_lstm")
        ends.clear()
        start = time.perf_counter()
        run = premov.train(dataset, settings, accelerator)
        total_s, epoch_s = time.perf_counter() - start, np.median(np.diff(ends))
        assert run.manifest.accelerator == accelerator
        name = torch.cuda.get_device_name() if accelerator == "cuda" else accelerator
        with capsys.disabled():
            print(
                f"\nPreMovNet-II on {name} (8 simulated channels, 90 trials, one CPU thread): "
                f"{epoch_s:.2f} s an epoch, {total_s:.1f} s for the run of {len(ends)} epochs"
            )
