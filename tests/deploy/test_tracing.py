"""A TorchScript file keeps a network's branches on the EEG, or is not written."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import premov
from premov.models.adapters import WindowNetwork


class Linear(nn.Module):
    def __init__(self, n_chans, n_times, n_outputs):
        super().__init__()
        self.linear = nn.Linear(n_chans * n_times, n_outputs)

    def forward(self, x):
        return self.linear(x.flatten(1))


class Blanks(Linear):
    """No test signal reaches its threshold, and torch.jit.script can compile it."""

    def forward(self, x):
        wild = x.abs().amax((1, 2), keepdim=True) > 5000
        if wild.any():
            x = torch.where(wild, torch.zeros_like(x), x)
        return self.linear(x.flatten(1))


class BlanksThroughSuper(Linear):
    def forward(self, x):
        if x.abs().max().item() > 5000:
            x = x.clamp(-5000, 5000)
        return super().forward(x)


class CountsWildSamples(Linear):
    def forward(self, x):
        if len((x.abs() > 5000).nonzero()) > 0:
            x = x.clamp(-5000, 5000)
        return self.linear(x.flatten(1))


class MasksWildSamples(Linear):
    def forward(self, x):
        return super().forward(x.clamp(-5000, 5000) if x[x.abs() > 5000].numel() else x)


class DetoursThroughNumpy(Linear):
    def forward(self, x):
        return super().forward(torch.from_numpy(np.tanh(x.numpy())))


class ComparesWithZeros(Linear):
    def forward(self, x):
        return super().forward(x + 1 if torch.equal(x[:, 0], 0 * x[:, 0]) else x)


class ChecksItsShape(Linear):
    def forward(self, x):
        if x.shape[1] * x.shape[2] != self.linear.in_features:
            raise ValueError("another window")
        return super().forward(x) * float(self.linear.bias.abs().sum())


class LogsAndAsserts(Linear):
    def forward(self, x):
        self.largest = x.abs().max().item()
        assert x.isfinite().all()
        return super().forward(x)


class FixesItsBatch(Linear):
    def forward(self, x):
        return self.linear(x.reshape(len(x), -1))


class DropsArtefactsUntraced(Linear):
    """The tracer cannot warn of this, so only an artefact in the test signal shows it."""

    def forward(self, x):
        return super().forward(x if torch.jit.is_tracing() else x.clamp(-15, 15))


@pytest.fixture(scope="module")
def decoder_of(planted, quick, tmp_path_factory):
    settings = quick({"preprocess.ica": "none"}, model="mlr")
    run = premov.train(planted(n_runs=1), settings, tmp_path_factory.mktemp("run"))
    parts = premov.load_decoder(run.path).parts
    shape = parts.model.shape

    def with_network(cls):
        torch.manual_seed(0)
        network = cls(shape.n_chans, shape.n_times, shape.n_outputs)
        return premov.Decoder(replace(parts, model=WindowNetwork(shape, network)))

    return with_network


@pytest.fixture(scope="module")
def eeg(planted):
    """It has a pop of 1 V."""
    eeg = torch.tensor(planted(n_runs=1).recordings[0].raw.get_data(tmax=6)).float()
    eeg[3, 600:700] += 1
    return eeg


@pytest.mark.parametrize("network", [Blanks, CountsWildSamples, ChecksItsShape, LogsAndAsserts])
def test_the_file_gives_the_networks_rows_at_an_artefact(decoder_of, eeg, network):
    decoder = decoder_of(network)
    premov.export(decoder, "decoder.pt")
    np.testing.assert_allclose(torch.jit.load("decoder.pt")(eeg), decoder(eeg), rtol=1e-3, atol=0.1)


@pytest.mark.parametrize(
    ("network", "code"),
    [
        (BlanksThroughSuper, "item()"),
        (MasksWildSamples, "numel()"),
        (DetoursThroughNumpy, "numpy()"),
        (ComparesWithZeros, "equal"),
    ],
)
def test_a_branch_that_cannot_be_compiled_is_refused_with_its_line(decoder_of, network, code):
    with pytest.raises(premov.PremovError, match=r"line \d+ of test_tracing\.py") as refusal:
        premov.export(decoder_of(network), "decoder.pt")
    assert code in str(refusal.value)
    assert not Path("decoder.pt").exists()


def test_a_size_that_the_trace_has_fixed_is_refused_with_its_line(decoder_of):
    with pytest.raises(premov.PremovError, match=r"line \d+ of test_tracing\.py.*x\.size\(0\)"):
        premov.export(decoder_of(FixesItsBatch), "decoder.pt")


def test_an_assertion_that_the_file_lacks_is_named(decoder_of, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("premov"), "handlers", [caplog.handler])
    premov.export(decoder_of(LogsAndAsserts), "decoder.pt")
    assert "assert x.isfinite()" in caplog.text and "item()" not in caplog.text


def test_a_difference_that_only_an_artefact_shows_is_refused(decoder_of):
    with pytest.raises(premov.PremovError, match="differs from the trained one"):
        premov.export(decoder_of(DropsArtefactsUntraced), "decoder.pt")
