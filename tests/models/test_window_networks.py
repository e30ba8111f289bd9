"""A window network must give one output for one window, whatever else is in its batch."""

from dataclasses import replace

import pytest
import torch
from torch import nn

import premov
from premov.models.adapters import WindowNetwork

SHORT = {"preprocess.ica": "none", "trainer.max_epochs": 1, "refit": False}


class Lstm(nn.Module):
    batch_first = True

    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.lstm = nn.LSTM(n_chans, 4, batch_first=self.batch_first)
        self.head = nn.Sequential(nn.BatchNorm1d(4), nn.Dropout(0.5), nn.Linear(4, n_outputs))

    def forward(self, x):
        return self.head(self.features(x))

    def features(self, x):
        return self.lstm(x.transpose(1, 2))[0][:, -1]


class TimeFirst(Lstm):
    batch_first = False


class BatchStatistics(Lstm):
    def features(self, x):
        return nn.functional.batch_norm(super().features(x), None, None, training=True)


class PositionByBatch(Lstm):
    def features(self, x):
        return super().features(x + torch.arange(x.size(0)).sin()[:, None, None])


class ThresholdsTheBatch(Lstm):
    def features(self, x):
        return super().features(x.tanh() if x.abs().max() > 100 else x)


class SqueezesTooEarly(Lstm):
    def features(self, x):
        return super().features(x).squeeze()


class AlwaysDrops(Lstm):
    def features(self, x):
        return nn.functional.dropout(super().features(x), 0.5)


class CarriesItsState(Lstm):
    previous = 0

    def features(self, x):
        features = super().features(x) + self.previous
        self.previous = features.detach().mean()
        return features


class Squeezes(Lstm):
    """It is sound, though it draws a number and drops the dimension of a batch of one."""

    def forward(self, x):
        skips = torch.rand(()) < 0.1 and self.training
        return super().forward(0 * x if skips else x).squeeze()


FAULTS = [
    (TimeFirst, "mixes the windows"),
    (BatchStatistics, "mixes the windows"),
    (PositionByBatch, "mixes the windows"),
    (ThresholdsTheBatch, "mixes the windows"),
    (SqueezesTooEarly, "a batch of one"),
    (AlwaysDrops, "two outputs"),
    (CarriesItsState, "two outputs"),
]


@pytest.mark.parametrize(("network", "cause"), FAULTS)
def test_a_faulty_network_is_refused_before_training(planted, quick, network, cause, monkeypatch):
    monkeypatch.setattr("pytorch_lightning.Trainer", None)
    with pytest.raises(premov.PremovError, match=f"{network.__name__} .*{cause}"):
        premov.train(planted(n_runs=1), quick(SHORT, model=network), "run")


def test_a_script_with_its_own_trainer_is_refused_too(planted, quick):
    data = premov.DataModule(planted(n_runs=1), quick(SHORT))
    with pytest.raises(premov.PremovError, match="batch_first=True"):
        premov.build_model(TimeFirst(data.n_chans, data.n_outputs), data)


class KeepsAPenalty(Lstm):
    def features(self, x):
        features = super().features(x)
        self.penalty = features.abs().mean() if self.training else self.__dict__.get("penalty")
        return features


class ReturnsItsFeatures(Lstm):
    def forward(self, x):
        return super().forward(x), self.features(x)


class InDoublePrecision(Lstm):
    def __init__(self, n_chans, n_outputs):
        super().__init__(n_chans, n_outputs)
        self.double()

    def forward(self, x):
        return super().forward(x.double()).float()


@pytest.mark.parametrize("cls", [KeepsAPenalty, ReturnsItsFeatures, InDoublePrecision])
def test_a_script_gets_windows_for_a_network_of_unusual_habits(planted, quick, cls):
    data = premov.DataModule(planted(n_runs=1), quick(SHORT))
    network = cls(data.n_chans, data.n_outputs)
    network(torch.randn(2, data.n_chans, data.n_times))
    data.cut_for(network)
    x, _ = next(iter(data.test_dataloader()))
    assert x.shape[1:] == (data.n_chans, data.n_times)


def test_a_sound_network_trains_and_a_stored_faulty_one_is_not_exported(planted, quick):
    run = premov.train(planted(n_runs=1), quick(SHORT, model=Squeezes), "run")
    parts = premov.load_decoder(run.path, allow=[Squeezes]).parts
    shape = parts.model.shape
    faulty = WindowNetwork(shape, TimeFirst(shape.n_chans, shape.n_outputs))
    with pytest.raises(premov.PremovError, match="mixes the windows"):
        premov.export(premov.Decoder(replace(parts, model=faulty)), "decoder.pt2", format="pt2")
