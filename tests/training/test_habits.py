"""The usual habits with schedulers, optimizers, losses and buffers do what was meant."""

import random

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback
from torch import nn
from torch.optim import lr_scheduler

import premov
from premov import PremovError
from premov.folds.windows import Shape
from premov.models.adapters import as_model
from premov.notes import Code
from premov.runs.train import train_network
from premov.training.fit_options import FitOptions
from premov.training.losses import class_loss

GROUPS, MODES = [], []
SCHEDULERS = "torch.optim.lr_scheduler"


class Watch(Callback):
    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        GROUPS.append([dict(group) for group in trainer.optimizers[0].param_groups])


class Net(nn.Module):
    def __init__(self, shape: Shape):
        super().__init__()
        self.first, self.norm = nn.Linear(shape.n_chans * shape.n_times, 4), nn.BatchNorm1d(4)
        self.last = nn.Linear(4, shape.n_outputs)
        self.register_buffer("mask", torch.tensor([0, -torch.inf]))
        self.register_buffer("n_calls", torch.zeros(()))

    def forward(self, x):
        if torch.is_grad_enabled():
            self.n_calls += 1
            MODES.append(self.norm.training)
            x = x + np.random.normal(0, 0.1) + random.random() / 10
        return self.last(self.norm(self.first(x.flatten(1)))) * self.mask.exp()[0]


@pytest.fixture
def fit(planted, quick, tmp_path_factory):
    def run(changes=None, prepare=lambda network: None, **presets):
        watched = {"preprocess.ica": "none", "trainer.callbacks": [{"_target_": Watch}]}
        settings = quick(watched | (changes or {}), **presets)
        windows = premov.DataModule(planted(n_runs=1), settings).fold_windows
        torch.manual_seed(0)
        prepare(network := Net(windows.shape))
        model, options = (
            as_model(network, windows.shape),
            FitOptions(tmp_path_factory.mktemp("fit")),
        )
        GROUPS.clear()
        MODES.clear()
        report = train_network(windows, options, model, windows.fit_data(model))
        return network, report

    return run


def rates():
    return [groups[0]["lr"] for groups in GROUPS]


def rates_in_a_plain_loop(make, n_steps):
    optimizer = torch.optim.AdamW([nn.Parameter(torch.zeros(1))], lr=0.002)
    scheduler, expected = make(optimizer), []
    for _ in range(n_steps):
        expected.append(optimizer.param_groups[0]["lr"])
        optimizer.step()
        scheduler.step()
    return pytest.approx(expected)


def codes(report):
    return [note.code for note in report.notes]


def test_one_cycle_spans_the_batches_of_the_fit(fit):
    _, report = fit(scheduler="one_cycle")
    n = len(GROUPS)
    assert rates() == rates_in_a_plain_loop(lambda o: lr_scheduler.OneCycleLR(o, 0.002, n), n)
    assert not report.notes


def test_a_cycle_that_is_too_short_keeps_its_last_rate_and_warns(fit):
    _, report = fit({"scheduler.total_steps": 5}, scheduler="one_cycle")
    assert len(set(rates()[5:])) == 1 and codes(report) == [Code.SCHEDULE_LENGTH]


def test_a_length_in_batches_is_warned_of_until_the_interval_says_so(fit):
    assert codes(fit({"scheduler.T_max": 12}, scheduler="cosine")[1]) == [Code.SCHEDULE_LENGTH]
    assert not fit({"scheduler.interval": "step"}, scheduler="cosine")[1].notes
    assert rates() == rates_in_a_plain_loop(lambda o: lr_scheduler.CosineAnnealingLR(o, 12), 12)


def test_schedulers_are_chained(fit):
    parts = [
        {"_target_": f"{SCHEDULERS}.LinearLR", "total_iters": 4, "_partial_": True},
        {"_target_": f"{SCHEDULERS}.ExponentialLR", "gamma": 0.5},
    ]
    chain = {"_target_": f"{SCHEDULERS}.SequentialLR", "schedulers": parts, "milestones": [4]}
    fit({"scheduler": chain | {"interval": "step"}})

    def make(o):
        parts = [lr_scheduler.LinearLR(o, total_iters=4), lr_scheduler.ExponentialLR(o, 0.5)]
        return lr_scheduler.SequentialLR(o, parts, [4])

    assert rates() == rates_in_a_plain_loop(make, 12)


def test_a_plateau_counts_validations_and_not_epochs(fit):
    changes = {"trainer.max_epochs": 7, "trainer.check_val_every_n_epoch": 3}
    never_better = {"scheduler.patience": 0, "scheduler.threshold": 1}
    _, report = fit(changes | never_better, scheduler="plateau")
    assert rates()[::6] == pytest.approx([0.002] * 3 + [0.001] * 3 + [0.0005])
    assert np.flatnonzero(np.isfinite([val for _, val in report.curve])).tolist() == [2, 5]
    assert report.best_epochs in (3, 6)


def test_parameter_groups_name_layers(fit):
    groups = [{"params": "*.bias", "weight_decay": 0}, {"params": ["first"], "lr": 1e-4}]
    fit({"optimizer.params": groups, "trainer.weight_decay": 0.5})
    found = [(len(group["params"]), group["lr"], group["weight_decay"]) for group in GROUPS[0]]
    assert found == [(3, 0.002, 0), (1, 1e-4, 0.5), (2, 0.002, 0.5)]
    with pytest.raises(PremovError, match="frist"):
        fit({"optimizer.params": [{"params": "frist"}]})


def test_weight_decay_reaches_any_optimizer_or_is_refused(fit):
    fit({"optimizer": {"_target_": "torch.optim.RMSprop"}, "trainer.weight_decay": 0.25})
    assert GROUPS[0][0]["weight_decay"] == 0.25
    with pytest.raises(PremovError, match="weight_decay"):
        fit({"optimizer": {"_target_": "torch.optim.Rprop"}, "trainer.weight_decay": 0.25})
    assert codes(fit({"optimizer.lr": 0.1, "trainer.lr": 0.01})[1]) == [Code.KEY_OVERRULED]


def test_averaging_leaves_other_buffers_than_batch_norms_alone(fit):
    network, report = fit()
    assert network.mask.tolist() == [0, -np.inf]
    assert network.n_calls == 6 * report.best_epochs


def test_numpy_and_random_are_seeded(fit):
    weights = []
    for state in (1, 2):
        np.random.seed(state)
        random.seed(state)
        weights.append(fit()[0].first.weight)
    assert weights[0].equal(weights[1])


def test_a_run_leaves_the_callers_generators_as_they_were(planted, quick):
    dataset = planted(n_runs=1)
    np.random.seed(1)
    random.seed(1)
    premov.train(dataset, quick({"preprocess.ica": "none"}), "run")
    assert (np.random.rand(), random.random()) == (
        np.random.RandomState(1).rand(),
        random.Random(1).random(),
    )


def test_a_network_in_eval_mode_is_trained_and_a_layer_in_it_is_warned_of(fit):
    assert not fit(prepare=lambda network: network.eval())[1].notes and all(MODES)
    with pytest.warns(UserWarning, match="eval mode"):
        _, report = fit(prepare=lambda network: network.norm.eval())
    assert [note.fields for note in report.notes] == [{"layers": "norm"}] and not any(MODES)


@pytest.mark.parametrize("loss", [nn.CrossEntropyLoss, nn.NLLLoss])
@pytest.mark.parametrize("ending", [nn.Identity(), nn.Softmax(1), nn.LogSoftmax(1)], ids=str)
def test_a_classifiers_loss_is_the_cross_entropy_of_its_logits(loss, ending):
    logits, labels = torch.randn(8, 3), torch.arange(8) % 3
    found = class_loss(loss(), ending(logits), torch.eye(3)[labels])
    torch.testing.assert_close(found, nn.functional.cross_entropy(logits, labels))


def test_a_loss_may_take_the_classes_indices():
    logits, labels, loss = torch.randn(8, 3), torch.arange(8) % 3, nn.MultiMarginLoss()
    assert class_loss(loss, logits, torch.eye(3)[labels]) == loss(logits, labels)
