"""``trainer=short``: whitened channels, one cycle, and a refit that goes on."""

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback
from scipy.linalg import fractional_matrix_power
from torch import nn

import premov
from premov import PremovError
from premov.runs.fine_tuning import from_scratch_settings

FITS = []  # each with the weights at its start and end, and its rates
SHORT = {"model": "premovnet_mlp", "trainer": "short"}
NO_ICA = {"preprocess.ica": "none"}


class Watch(Callback):
    def on_train_start(self, trainer, module):
        FITS.append({"start": next(module.parameters()).detach().clone(), "rates": []})

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        FITS[-1]["rates"].append(trainer.optimizers[0].param_groups[0]["lr"])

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


def test_the_whitening_is_that_of_the_training_trials_alone(planted, quick):
    settings = quick(NO_ICA | {"refit": False}, **SHORT)
    model = premov.load_decoder(premov.train(planted(), settings, "run").path).parts.model
    train = premov.DataModule(planted(), settings).fold_windows.fit_data(model).train
    covariance = np.cov(np.hstack(train.signals()), bias=True)
    shrunk = 0.97 * covariance + 0.03 * covariance.diagonal().mean() * np.eye(len(covariance))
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


def test_the_refit_goes_on_from_the_best_epoch_for_a_lower_and_shorter_cycle(planted, quick):
    FITS.clear()
    changes = {"trainer.max_epochs": 8, "trainer.callbacks": [{"_target_": Watch}]}
    run = premov.train(planted(), quick(NO_ICA | changes, **SHORT), "run")
    (first, refit), best = FITS, run.table("curves")["val_loss"].argmin()
    assert refit["start"].equal(first["epochs"][best])
    assert len(refit["epochs"]) == np.ceil((best + 1) / 4)
    for fit, peak in ((first, 0.003), (refit, 0.00075)):
        assert max(fit["rates"]) == pytest.approx(peak, rel=0.02) and fit["rates"][-1] < peak / 100


def test_a_model_that_cannot_be_whitened_says_so(planted, quick):
    with pytest.raises(PremovError, match=r"trainer\.whiten=false"):
        premov.train(planted(), quick(NO_ICA | {"trainer.whiten": True}, model="causal_net"), "run")


def test_adapting_keeps_the_whitening_and_its_control_gets_the_recipe(planted, quick):
    source = premov.load_decoder(premov.train(planted(), quick(NO_ICA, **SHORT), "source").path)
    run = premov.adapt(source, planted(seed=1), "adapted", quick())
    assert premov.load_decoder(run.path).parts.model.whitening.equal(source.parts.model.whitening)
    control = from_scratch_settings(quick(), source.parts.model)
    assert control.trainer.whiten and control.trainer.max_epochs == 2
    assert control.scheduler["name"] == "one_cycle"
