"""A user's network that gives an estimate for every sample."""

import numpy as np
import pytest
import pytorch_lightning
import torch
from torch import nn
from torch.nn.functional import pad

import premov
from premov import PremovError
from premov.folds.windows import Shape
from premov.models.adapters import as_model

SHAPE = Shape(("a", "b", "c"), 26, ("x", "y"), 100.0)
PLAIN = {"preprocess.ica": "none", "trainer.max_epochs": 12, "trainer.lr": 0.01}


class Tcn(nn.Sequential):
    def __init__(self, n_chans, n_outputs, padding=(12, 0), dilation=3):
        super().__init__(
            nn.ConstantPad1d(padding, 0),
            nn.Conv1d(n_chans, 8, 5, dilation=dilation),
            nn.BatchNorm1d(8),
            nn.Dropout(0.1),
            nn.Conv1d(8, n_outputs, 1),
        )


class Unpadded(Tcn):
    def __init__(self, n_chans, n_outputs):
        super().__init__(n_chans, n_outputs, padding=(0, 0))


class Stateless(nn.Module):
    def __init__(self, n_chans, n_outputs, bidirectional=False):
        super().__init__()
        self.lstm = nn.LSTM(n_chans, 8, batch_first=True, bidirectional=bidirectional)
        self.out = nn.Linear(16 if bidirectional else 8, n_outputs)

    def forward(self, x):
        return self.out(self.lstm(x.mT)[0]).mT


class Recurrent(Stateless):
    def step(self, x, state):
        y, state = self.lstm(x.mT, state)
        return self.out(y).mT, state


class Forgetful(Stateless):
    def step(self, x, state):
        return self(x), torch.zeros(1)


class Summing(nn.Module):
    """Its Python loop cannot be traced for every length, and it never forgets."""

    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.mix = nn.Conv1d(n_chans, n_outputs, 1)

    def forward(self, x):
        return self.step(x, None)[0]

    def step(self, x, state):
        rows, total = [], 0 if state is None else state["total"]
        for sample in self.mix(x).unbind(2):
            rows.append(total := total + 0.01 * sample)
        return torch.stack(rows, 2), {"total": total}


class After(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.tcn, self.function = Tcn(3, 2), function

    def forward(self, x):
        return self.function(self.tcn(x))


def hidden_at_first():
    network = Tcn(3, 2, padding=(11, 1))
    nn.init.zeros_(network[-1].weight)
    return network


def volts(recording, seconds=None):
    return torch.tensor(recording.raw.get_data(tmax=seconds), dtype=torch.float32)


@pytest.mark.parametrize(
    ("network", "changes"),
    [(Tcn, {}), (Unpadded, {"window.gap_ms": 50}), (Recurrent, {"window.gap_ms": 50})],
)
def test_it_learns_and_its_export_streams_the_rows_that_were_scored(
    planted, quick, network, changes
):
    dataset = planted(lead_s=0.15)
    run = premov.train(dataset, quick(PLAIN | changes | {"audit": True}, model=network), "run")
    assert run.table("audit").r.min() > 0.8
    assert run.table("audit").verdict.ne("none").all()
    premov.export(premov.load_decoder("run", allow=[network]), "decoder.pt")
    exported, eeg = torch.jit.load("decoder.pt"), volts(dataset.recordings[-1])
    scored = run.table("predictions")
    for _ in range(2):
        exported.reset()
        live = torch.cat([exported.step(chunk) for chunk in eeg.split(37, 1)])
        rows = live.numpy()[(100 * scored.time_s).round().astype(int)]
        np.testing.assert_allclose(rows, scored[["x_pred", "y_pred"]], atol=2e-3)
    np.testing.assert_allclose(exported(eeg), live, atol=2e-3)


@pytest.mark.parametrize("format", ["torchscript", "onnx"])
def test_a_recurrent_export_remembers_what_lies_far_beyond_its_window(planted, quick, format):
    dataset = planted(n_runs=1)
    unfiltered = {"preprocess.highpass_hz": None, "preprocess.ica": "none"}
    data = premov.DataModule(dataset, quick(unfiltered))
    decoder, eeg = data.decoder(Summing(8, 2)), volts(dataset.recordings[0], 5)
    assert premov.export(decoder, "decoder", format) < 1e-4
    changed = eeg.clone()
    changed[4, 100:200] += 1e-4
    assert (decoder.step(changed)[-1] - decoder(eeg)[-1]).abs().max() > 0.1


@pytest.mark.filterwarnings("ignore:::pytorch_lightning", "ignore:.*LeafSpec")
def test_a_script_trains_it_on_crops_with_a_target_at_every_step(planted, quick):
    dataset, shapes = planted(), []
    data, network = premov.DataModule(dataset, quick(PLAIN)), Tcn(8, 2)
    module = premov.DecoderModule(network, optimizer=lambda w: torch.optim.Adam(w, 0.01))
    network.register_forward_pre_hook(lambda net, x: shapes.append((net.training, x[0].shape[2])))
    trainer = pytorch_lightning.Trainer(max_epochs=12, logger=False, enable_checkpointing=False)
    trainer.fit(module, datamodule=data)
    assert {n_times for training, n_times in shapes if training} == {25 + 100}
    x, y = next(iter(data.train_dataloader()))
    assert (x.shape[1:], y.shape[1:]) == ((8, 125), (2, 100))

    recording = dataset.recordings[-1]
    rows = np.concatenate([100 * t.start_s + np.arange(200) for t in recording.trials[-4:]])
    decoded, true = (
        data.decoder(module)(volts(recording))[rows],
        recording.targets.values[:, 2 * rows],
    )
    r = np.corrcoef(decoded.T, true).diagonal(2).mean()
    assert trainer.test(module, datamodule=data)[0]["test/r"] == pytest.approx(r, abs=0.02)
    assert r > 0.8


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Tcn(3, 2, padding=(6, 6)), "reads ahead"),
        (hidden_at_first, "reads ahead"),
        (lambda: Stateless(3, 2, bidirectional=True), "reads ahead"),
        (lambda: After(nn.GroupNorm(1, 2)), "reads ahead"),
        (lambda: After(lambda y: y - 0.01 * y.mean(2, keepdim=True)), "reads ahead"),
        (lambda: Tcn(3, 2, padding=(40, 0), dilation=10), "Set window.lag_ms to 400 or more"),
        (lambda: After(lambda y: y.cumsum(2)), "farther back.*step"),
        (lambda: Stateless(3, 2), "recurrent.*step"),
        (lambda: Forgetful(3, 2), "does not give what its forward gives"),
        (lambda: After(lambda y: nn.functional.dropout(y)), "two outputs for one input"),
        (lambda: After(lambda y: y.mT), r"gives \[2, 26, 2\]"),
        (lambda: After(lambda y: pad(y, (1, 0))[..., ::2]), "an estimate for every sample"),
    ],
)
def test_one_that_could_not_run_live_is_refused_with_the_cause(make, cause):
    with pytest.raises(PremovError, match=cause):
        as_model(make(), SHAPE)


def test_the_check_leaves_the_network_as_it_was():
    network = Tcn(3, 2)
    network[3].eval()
    as_model(network, SHAPE)
    assert [layer.training for layer in network] == [True, True, True, False, True]
    assert network[2].num_batches_tracked == 0
