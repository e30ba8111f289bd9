"""A user's LightningModule trains by its own hooks."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import premov
from premov import PremovError
from premov.notes import Code

CODE = """
from functools import partial

import numpy as np
import pytorch_lightning as L
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from torch import nn
from torch.nn.functional import mse_loss
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

import premov

SEEN, STOP_AT = [], []


class Bare(L.LightningModule):
    def __init__(self, n_chans, n_times, n_outputs, weight=0.0, lr=0.01):
        super().__init__()
        self.save_hyperparameters()
        self.layers = nn.Sequential(nn.Flatten(), nn.Linear(n_chans * n_times, n_outputs))

    def forward(self, x):
        return self.layers(x)


class Shrunk(Bare):
    def training_step(self, batch, batch_idx):
        x, y = batch
        self.kept = size = self(x).square().mean()  # with its graph, which cannot be copied
        self.log("size", size)
        return mse_loss(self(x), y) + self.hparams.weight * size

    def configure_optimizers(self):
        SEEN.append(self.hparams.lr)
        return torch.optim.Adam(self.parameters(), self.hparams.lr)


class Complete(Shrunk):
    def validation_step(self, batch, batch_idx):
        self.log("val_loss", mse_loss(self(batch[0]), batch[1]))

    def test_step(self, batch, batch_idx):
        raise AssertionError

    def on_train_epoch_start(self):
        if self.current_epoch in STOP_AT:
            raise KeyboardInterrupt
        SEEN.append(self.current_epoch)

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), 0.01)
        plateau = {"scheduler": ReduceLROnPlateau(optimizer, patience=0, threshold=1, factor=0.5)}
        return [optimizer], [plateau | {"monitor": "val_loss"}]

    def configure_callbacks(self):
        return [EarlyStopping("val_loss", patience=9), ModelCheckpoint(monitor="val/loss")]


class Cosine(Complete):
    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), 0.01)
        return [optimizer], [LambdaLR(optimizer, lambda epoch: np.cos(epoch / 4))]


class Backwards(Shrunk):
    def validation_step(self, batch, batch_idx):
        self.log("val/loss", float(self.current_epoch))


class Manual(Bare):
    def __init__(self, n_chans, n_times, n_outputs):
        super().__init__(n_chans, n_times, n_outputs)
        self.automatic_optimization = False

    def setup(self, stage):
        self.critic = nn.Linear(2, 1)

    def training_step(self, batch, batch_idx):
        for optimizer in self.optimizers():
            optimizer.zero_grad()
            self.manual_backward(mse_loss(self(batch[0]), batch[1]) + self.critic.bias.square())
            optimizer.step()

    def configure_optimizers(self):
        return [torch.optim.Adam(part.parameters(), 0.01) for part in (self.layers, self.critic)]


class Subclass(premov.DecoderModule):
    def __init__(self, n_chans, n_times, n_outputs, weight=0.0):
        super().__init__(nn.Sequential(nn.Flatten(), nn.Linear(n_chans * n_times, n_outputs)))
        self.weight = weight

    def training_step(self, batch, batch_idx):
        SEEN.append((type(self.loss).__name__, type(self.trainer.optimizers[0]).__name__))
        size = self(batch[0]).square().mean()
        return super().training_step(batch, batch_idx) + self.weight * size


class Penalised(Bare):
    def __init__(self, n_chans, n_times, n_outputs, weight=0.0):
        super().__init__(n_chans, n_times, n_outputs)
        self.kept, self.weight = {}, weight
        self.layers.register_forward_hook(lambda _, x, y: self.kept.update(size=y.square().mean()))

    def training_step(self, batch, batch_idx):
        return mse_loss(self(batch[0]), batch[1]) + self.weight * self.kept["size"]


class AssignsLoss(Subclass):
    def __init__(self, n_chans, n_times, n_outputs):
        super().__init__(n_chans, n_times, n_outputs)
        self.loss = nn.L1Loss()


class LogsInForward(Bare):
    def forward(self, x):
        self.log("size", x.abs().mean())
        return self.layers(x)


class Doubles(Bare):
    def on_before_batch_transfer(self, batch, dataloader_idx):
        return 2 * batch[0], batch[1]


class BySubject(Bare):
    with_subject = True

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0], batch[1], batch[2] + 10

    def training_step(self, batch, batch_idx):
        SEEN.extend(batch[2].tolist())
        return mse_loss(self(batch[0]), batch[1])


class Sequence(L.LightningModule):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.convolution = nn.Conv1d(n_chans, n_outputs, 20)

    def forward(self, x):
        return self.convolution(x)

    def training_step(self, batch, batch_idx):
        x, y = batch
        known = y.isfinite()
        return mse_loss(self(x)[..., -y.shape[2] :][known], y[known])


class Annealed(Bare):
    gain = 1.0

    def on_train_epoch_end(self):
        self.gain *= 0.5

    def forward(self, x):
        return self.gain * self.layers(x)


class Loads(Bare):
    def train_dataloader(self):
        return []


class WithObject(Backwards):
    def on_save_checkpoint(self, checkpoint):
        checkpoint["history"] = np.zeros(3)
"""


@pytest.fixture
def methods(monkeypatch):
    Path("methods.py").write_text(CODE)
    monkeypatch.syspath_prepend(".")
    monkeypatch.delitem(sys.modules, "methods", raising=False)
    return importlib.import_module("methods")


@pytest.fixture
def settings(quick, methods):
    def make(name, changes=None, **presets):
        model = {"name": name, "_target_": f"methods.{name}"}
        return quick({"preprocess.ica": "none", "model": model, **(changes or {})}, **presets)

    return make


@pytest.fixture
def train(planted, settings):
    def run(name, changes=None, out="run", n_subjects=1, **presets):
        return premov.train(planted(n_subjects), settings(name, changes, **presets), out)

    return run


def estimates(run):
    return run.table("predictions")[["x_pred", "y_pred"]].to_numpy()


def codes(run):
    return set(run.table("notes")["code"])


@pytest.mark.parametrize("name", ["Shrunk", "Subclass", "Penalised"])
def test_a_weight_in_its_own_loss_shrinks_the_estimates_as_the_formula_says(train, name):
    """The minimum of (p - y)^2 + w p^2 is y / (1 + w)."""
    changes = {"trainer.max_epochs": 8, "preprocess.target_scaling": "zscore"}
    free, shrunk = (train(name, changes | {"model.weight": w}, f"w{w}") for w in (0, 3))
    assert estimates(shrunk).std() / estimates(free).std() == pytest.approx(1 / 4, abs=0.06)


@pytest.mark.parametrize("name", ["Bare", "Complete", "Manual", "Subclass", "Sequence"])
def test_it_learns_and_streams_from_every_export(train, methods, planted, name):
    run = train(
        name, {"trainer.max_epochs": 4, "audit": name == "Complete", "report": name == "Complete"}
    )
    assert run.table("results").query("split == 'test' and metric == 'r'")["value"].min() > 0.5
    decoder = premov.load_decoder(run.path, allow=[f"methods.{name}"])
    eeg = torch.tensor(planted().recordings[0].raw.get_data()[:, :600]).float()
    premov.export(decoder, "step.pt2", "pt2", streaming=True)
    premov.export(decoder, "step.onnx", "onnx")
    premov.export(decoder, "decoder.pt")
    file = torch.jit.load("decoder.pt")
    streamed = torch.cat([file.step(chunk) for chunk in eeg.split(50, 1)])
    torch.testing.assert_close(streamed, decoder(eeg), atol=1e-3, rtol=0)


def test_what_it_logs_reaches_the_logger_beside_the_supplied_scores(train):
    run = train("Complete", {"report": True})
    metrics = pd.read_csv(next(run.path.glob("logs/**/metrics.csv")))
    assert {"size", "val_loss", "val/loss", "val/r", "train/loss"} <= set(metrics)
    assert metrics["val_loss"].dropna().tolist() == pytest.approx(
        metrics["val/loss"].dropna().tolist()
    )
    assert {Code.OWN_HOOKS, Code.HOOKS_NOT_CALLED} <= {Code[c.upper()] for c in codes(run)}
    assert "own loss with its own optimizer" in (run.path / "report.html").read_text()


def test_its_own_validation_loss_chooses_the_epoch(train):
    long = train("Backwards", {"trainer.max_epochs": 9, "trainer.patience": 2}, "long")
    assert long.table("curves")["val_loss"].tolist() == [0, 1, 2]
    np.testing.assert_array_equal(
        estimates(long), estimates(train("Backwards", {"trainer.max_epochs": 1}))
    )


def test_an_object_in_its_checkpoint_does_not_lose_the_best_epoch(train):
    with pytest.warns(UserWarning, match="starts again"):
        run = train("WithObject", {"refit": False}, "object")
    np.testing.assert_array_equal(estimates(run), estimates(train("Backwards", {"refit": False})))


@pytest.mark.filterwarnings("ignore:The dirpath has changed")  # of its own ModelCheckpoint
@pytest.mark.parametrize("name", ["Complete", "Cosine"])
def test_it_resumes_to_the_same_decoder(train, methods, name):
    changes = {"trainer.max_epochs": 5, "refit": False}
    whole = train(name, changes, "whole")
    methods.STOP_AT.append(3)
    with pytest.raises(KeyboardInterrupt):
        train(name, changes)
    methods.STOP_AT.clear()
    methods.SEEN.clear()
    np.testing.assert_array_equal(estimates(train(name, changes)), estimates(whole))
    assert methods.SEEN == [3, 4]


def test_a_pool_numbers_its_subjects_and_calls_the_batch_hook(train, methods):
    train("BySubject", {"pool": True}, n_subjects=3)
    assert set(methods.SEEN) == {10, 11, 12}


def test_the_keys_fill_in_what_a_subclass_leaves_out(train, methods):
    train("Subclass", loss="huber", optimizer="sgd")
    assert set(methods.SEEN) == {("HuberLoss", "SGD")}


@pytest.mark.filterwarnings("ignore:You have overridden `on_before_batch_transfer`")
@pytest.mark.parametrize(
    ("name", "changes", "presets", "message"),
    [
        ("Shrunk", {"trainer.lr": 0.1}, {}, "own optimizer, so trainer.lr would do nothing"),
        ("Shrunk", {}, {"optimizer": "sgd"}, "so optimizer would do nothing"),
        ("Shrunk", {}, {"scheduler": "cosine"}, "so scheduler would do nothing"),
        ("Shrunk", {}, {"loss": "huber"}, "so loss would do nothing"),
        ("Shrunk", {"trainer.limit_val_batches": 0}, {"loss": "huber"}, "so loss would do nothing"),
        ("Annealed", {}, {}, "register_buffer"),
        ("Manual", {}, {"scheduler": "cosine"}, "manual optimization, so scheduler"),
        ("Complete", {"trainer.patience": 2}, {}, "so trainer.patience would do nothing"),
        ("AssignsLoss", {}, {"loss": "huber"}, "so loss would do nothing"),
        ("Doubles", {}, {}, "changes the EEG outside training"),
        ("Loads", {}, {}, "train_dataloader"),
    ],
)
def test_what_would_be_ignored_is_refused(train, name, changes, presets, message):
    with pytest.raises(PremovError, match=message):
        train(name, changes, **presets)


def test_a_loss_that_a_subclass_assigns_is_kept(train, methods):
    train("AssignsLoss")
    assert set(methods.SEEN) == {("L1Loss", "AdamW")}


@pytest.mark.filterwarnings("ignore:You are trying to `self.log")
def test_a_forward_that_logs_is_trained_and_exported(train):
    decoder = premov.load_decoder(train("LogsInForward").path, allow=["methods.LogsInForward"])
    assert premov.export(decoder, "decoder.pt") < 1e-4


def test_it_is_tuned_over_the_keys_that_reach_it(planted, settings):
    run = premov.tune(planted(), settings("Shrunk"), "default", n_trials=2)
    assert "trainer.lr" not in run.table("tuning")
    search = {"model": {"weight": {"low": 0.0, "high": 9.0}}}
    run = premov.tune(planted(), settings("Shrunk"), "weight", search, n_trials=2)
    assert run.table("tuning")["value"].nunique() == 2


def test_it_is_adapted_by_its_own_hooks_at_the_adapting_rate(train, planted, quick, methods):
    source = train("Shrunk")
    methods.SEEN.clear()
    new = planted(seed=1)
    premov.adapt(source.path, new, "adapted", quick({"adapt.lr": 0.003}), allow=["methods.Shrunk"])
    assert methods.SEEN[0] == 0.003


def test_two_processes_train_it(train):
    run = train(
        "Shrunk",
        {
            "trainer.devices": 2,
            "trainer.accelerator": "cpu",
            "refit": False,
            "trainer.max_epochs": 4,
        },
    )
    assert run.table("results").query("split == 'test' and metric == 'r'")["value"].min() > 0.5
