"""``trainer=short``: whitened channels, short epochs, and a refit that goes on."""

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback, LightningModule
from scipy.linalg import fractional_matrix_power
from torch import nn

import premov
from premov.notes import Code
from premov.reporting.methods import methods_paragraph
from premov.runs.fine_tuning import explicit_defaults, from_scratch_settings

FITS = []  # each with the weights at its start and end, and its rates
SHORT = {"model": "premovnet_mlp", "trainer": "short"}
NO_ICA = {"preprocess.ica": "none"}


class Watch(Callback):
    def on_train_start(self, trainer, module):
        FITS.append({"start": next(module.parameters()).detach().clone(), "rates": []})

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        FITS[-1]["rates"].append([group["lr"] for group in trainer.optimizers[0].param_groups])

    def on_train_epoch_end(self, trainer, module):
        FITS[-1].setdefault("epochs", []).append(next(module.parameters()).detach().clone())


class Gru(nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.gru = nn.GRU(n_chans, n_outputs, batch_first=True)

    def forward(self, x):
        return self.step(x, None)[0]

    def step(self, x, state):
        y, state = self.gru(x.mT, state)
        return y.mT, state


class Module(LightningModule):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.linear = nn.Linear(n_chans, n_outputs)

    def forward(self, x):
        return self.linear(x.mean(2))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())


def codes(run):
    return {Code[code.upper()] for code in run.table("notes")["code"]}


@pytest.mark.parametrize(
    ("presets", "trainer"),
    [
        ({"model": "premovnet_mlp"}, "short"),
        ({"experiment": "premovnet"}, "short"),
        ({"experiment": "premovnet", "trainer": "paper"}, "paper"),
        ({"experiment": "premovnet", "model": "eegnet"}, "fast"),
    ],
)
def test_it_is_the_default_of_the_premovnets_alone(presets, trainer):
    assert premov.configure(**presets).trainer == premov.configure(trainer=trainer).trainer


def test_the_whitening_is_that_of_the_training_trials_alone(planted, quick):
    settings = quick(NO_ICA | {"refit": False}, **SHORT)
    model = premov.load_decoder(premov.train(planted(), settings, "run").path).parts.model
    train = premov.DataModule(planted(), settings).fold_windows.fit_data(model).train
    covariance = np.cov(np.hstack(train.signals()), bias=True)
    n_chans, n_samples = np.hstack(train.signals()).shape
    weight = 800 * n_chans / (800 * n_chans + n_samples)
    shrunk = (1 - weight) * covariance + weight * covariance.diagonal().mean() * np.eye(n_chans)
    np.testing.assert_allclose(model.whitening, fractional_matrix_power(shrunk, -0.5), atol=1e-4)


@pytest.mark.parametrize("changes", [{"ensemble": 2}, {"model": Gru}], ids=["window", "recurrent"])
def test_a_whitened_network_streams_what_it_was_scored_on(planted, quick, changes):
    dataset = planted()
    run = premov.train(dataset, quick(NO_ICA | changes, **SHORT), "run")
    decoder = premov.load_decoder(run.path, allow=[Gru])
    assert all(member.whitening is not None for member in decoder.parts.model.members())
    premov.export(decoder, "decoder.pt")
    file, eeg = torch.jit.load("decoder.pt"), torch.tensor(dataset.recordings[-1].raw.get_data())
    rows = torch.cat([file.step(chunk) for chunk in eeg.float().split(500, 1)])
    scored = run.table("predictions").query("recording == 'R3'")
    index = (100 * scored["time_s"]).round().astype(int).to_numpy()
    np.testing.assert_allclose(rows.numpy()[index], scored[["x_pred", "y_pred"]], atol=1e-2)


def test_the_refit_goes_on_from_the_best_epoch_for_a_quarter_of_every_rate(planted, quick):
    FITS.clear()
    changes = {"trainer.max_epochs": 8, "trainer.callbacks": [{"_target_": Watch}]}
    changes |= {"trainer.average_epochs": 0, "optimizer.params": [{"params": "norm", "lr": 0.02}]}
    run = premov.train(planted(), quick(NO_ICA | changes, **SHORT), "run")
    (first, refit), best = FITS, run.table("curves")["val_loss"].argmin()
    assert refit["start"].equal(first["epochs"][best])
    assert len(refit["epochs"]) == np.ceil((best + 1) / 4)
    assert (first["rates"][-1], refit["rates"][-1]) == ([0.02, 0.002], [0.005, 0.0005])
    said = methods_paragraph(run)
    assert "were whitened" in said and "at 0.25 of the learning rate" in said
    assert "anew" not in said


def test_after_a_brief_fit_the_refit_trains_anew(planted, quick):
    FITS.clear()
    changes = {"trainer.max_epochs": 400, "trainer.callbacks": [{"_target_": Watch}]}
    run = premov.train(planted(), quick(NO_ICA | changes | {"trainer.patience": 1}, **SHORT), "run")
    (first, refit), best = FITS, run.table("curves")["val_loss"].argmin()
    assert refit["start"].equal(first["start"]) and refit["rates"][-1] == [0.002]
    assert len(refit["epochs"]) == best + 1
    said = methods_paragraph(run)
    assert "trained anew" in said and "went on" not in said


def test_the_refit_has_a_whole_schedule_of_its_own(planted, quick):
    FITS.clear()
    changes = {"trainer.max_epochs": 8, "trainer.callbacks": [{"_target_": Watch}]}
    premov.train(planted(), quick(NO_ICA | changes, **SHORT, scheduler="one_cycle"), "run")
    rates = np.ravel(FITS[1]["rates"])
    assert max(rates) == pytest.approx(0.0005, rel=0.02) and rates[-1] < 0.0005 / 100


def test_a_lightning_module_in_a_premovnets_place_trains_unwhitened_and_says_so(planted, quick):
    run = premov.train(planted(), quick(NO_ICA | {"model": Module}, **SHORT), "run")
    assert premov.load_decoder(run.path, allow=[Module]).parts.model.whitening is None
    assert Code.NOT_WHITENED in codes(run)
    said = methods_paragraph(run)
    assert "whitened" not in said and "for 0.25 of the chosen epochs." in said


def test_a_model_with_its_own_spatial_filters_says_that_it_is_not_whitened(planted, quick):
    settings = quick(NO_ICA | {"trainer.whiten": True}, model="causal_net")
    assert Code.NOT_WHITENED in codes(premov.train(planted(), settings, "run"))


def test_adapting_keeps_the_whitening_and_its_control_gets_the_recipe(planted, quick):
    source = premov.load_decoder(premov.train(planted(), quick(NO_ICA, **SHORT), "source").path)
    run = premov.adapt(source, planted(seed=1), "adapted", quick())
    assert premov.load_decoder(run.path).parts.model.whitening.equal(source.parts.model.whitening)
    settings = quick({"model": source.parts.options})
    assert from_scratch_settings(settings, source.parts.model).trainer == quick(**SHORT).trainer
    paper = quick(trainer="paper")
    control = from_scratch_settings(paper.replace({"model": settings.model}), source.parts.model)
    assert control.trainer == paper.replace({"trainer.whiten": True}).trainer
    unwhitened = settings.replace({"trainer.whiten": False})
    assert "trainer.whiten" in explicit_defaults(unwhitened, source.parts.model)


def test_a_scripts_own_trainer_gets_the_longer_epochs_unless_it_sets_them(planted, quick):
    for changes, fraction in (({}, 1 / 16), ({"trainer.epoch_fraction": 1 / 32}, 1 / 32)):
        data = premov.DataModule(planted(), quick(changes, model="premovnet_mlp"))
        assert data.settings.trainer.epoch_fraction == fraction


def test_adapting_an_unwhitened_source_says_that_it_stays_so(planted, quick):
    source = premov.train(planted(), quick(NO_ICA, model="premovnet_mlp", trainer="fast"), "source")
    run = premov.adapt(source.path, planted(seed=1), "adapted", quick(trainer="short"))
    assert Code.NOT_WHITENED in codes(run)
