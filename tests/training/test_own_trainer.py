"""DataModule, DecoderModule and build_model in a user's own Lightning script."""

from functools import partial

import numpy as np
import pytest
import pytorch_lightning
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from torch import nn

import premov

pytestmark = pytest.mark.filterwarnings(
    "ignore::pytorch_lightning.utilities.warnings.PossibleUserWarning", "ignore:.*LeafSpec"
)


class UserGru(nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.gru, self.out = nn.GRU(n_chans, 16, batch_first=True), nn.Linear(16, n_outputs)

    def forward(self, x):
        return self.out(self.gru(x.transpose(1, 2))[0][:, -1])


def scored_rows(decoder, dataset, n_trials):
    """Return the predicted and the true targets in the last trials of the planted data."""
    recording = dataset.recordings[-1]
    rows = np.concatenate([100 * t.start_s + np.arange(200) for t in recording.trials[-n_trials:]])
    decoded = decoder(torch.tensor(recording.raw.get_data(), dtype=torch.float32))
    return decoded.numpy()[rows], recording.targets.values[:, 2 * rows].T


def test_the_documented_script_trains_any_network_and_exports_it(planted):
    dataset, settings = planted(), premov.configure(preprocess="iackd")

    data = premov.DataModule(dataset, settings, subject=None, fold=0)
    data.setup("fit")
    torch.manual_seed(1)
    network = premov.build_model(UserGru(data.n_chans, data.n_outputs), data)
    module = premov.DecoderModule(
        network, loss=None, optimizer=partial(torch.optim.Adam, lr=1e-2), scheduler=None
    )
    callbacks = [EarlyStopping("val/loss"), ModelCheckpoint(monitor="val/r", mode="max")]
    trainer = pytorch_lightning.Trainer(callbacks=callbacks, max_epochs=6)
    trainer.fit(module, datamodule=data)
    assert {"train/loss", "val/loss", "val/r"} <= trainer.callback_metrics.keys()
    (scores,) = trainer.test(module, datamodule=data)
    premov.export(data.decoder(module), "decoder.pt")

    assert (data.n_chans, data.n_times, data.n_outputs, data.sfreq) == (8, 26, 2, 100)
    decoded, true = scored_rows(torch.jit.load("decoder.pt"), dataset, n_trials=4)
    r = np.corrcoef(decoded.T, true.T).diagonal(2).mean()
    assert scores["test/r"] == pytest.approx(r, abs=1e-3)
    assert r > 0.8
    scaled = torch.cat(trainer.predict(module, datamodule=data)).numpy()
    parts = data.decoder(module).parts
    np.testing.assert_allclose(decoded, scaled * parts.gain + parts.origin, atol=2e-3)
    other = premov.evaluate(data.decoder(module), planted(seed=1, n_runs=1), "other")
    assert other.table("audit").r.min() > 0.5
    assert all(weight.requires_grad for weight in network.parameters())

    best = premov.DecoderModule.load_from_checkpoint(
        callbacks[1].best_model_path, network=UserGru(8, 2), weights_only=True
    )
    (again,) = trainer.validate(best, datamodule=data)
    assert again["val/r"] == pytest.approx(callbacks[1].best_model_score.item())


@pytest.mark.parametrize("model", ["mlr", "causal_net"])
def test_our_models_learn_under_a_users_trainer_and_export_what_it_tested(planted, model):
    dataset = planted()
    settings = premov.configure(preprocess="causal").replace({"preprocess.ica": "none"})
    data = premov.DataModule(dataset, settings)
    module = premov.DecoderModule(premov.build_model(model, data))
    trainer = pytorch_lightning.Trainer(max_epochs=4, logger=False, enable_checkpointing=False)
    trainer.fit(module, datamodule=data)
    decoded, true = scored_rows(data.decoder(module), dataset, n_trials=4)
    r = np.corrcoef(decoded.T, true.T).diagonal(2).mean()
    assert trainer.test(module, datamodule=data)[0]["test/r"] == pytest.approx(r, abs=1e-3)
    assert r > 0.8


class Doubled(premov.DecoderModule):
    def forward(self, x):
        self.kept = self.network(x)  # with its graph, which cannot be copied
        return 2 * self.kept


class WithPenalty(premov.DecoderModule):
    def forward(self, x, weight):
        return self.network(x), weight * x.abs().mean()

    def training_step(self, batch, batch_idx):
        predicted, penalty = self(batch[0], 0.1)
        return self.loss(predicted, batch[1]) + penalty


@pytest.mark.parametrize(("cls", "gain"), [(Doubled, 2), (WithPenalty, 1)])
def test_a_subclass_deploys_its_forward_if_that_decodes_or_else_its_network(
    planted, quick, cls, gain
):
    data = premov.DataModule(planted(n_runs=1), quick({"preprocess.ica": "none"}))
    module = cls(UserGru(data.n_chans, data.n_outputs))
    trainer = pytorch_lightning.Trainer(
        max_steps=1, limit_val_batches=0, enable_checkpointing=False, logger=False
    )
    trainer.fit(module, datamodule=data)
    x = torch.randn(3, data.n_chans, data.n_times)
    deployed = data.decoder(module).parts.model(x)[..., 0]
    torch.testing.assert_close(deployed, gain * module.network(x))


def test_a_subject_and_a_fold_are_chosen_or_refused(planted):
    dataset, settings = planted(n_subjects=2), premov.configure(preprocess="iackd", split="kfold")
    first, second = (
        next(iter(premov.DataModule(dataset, settings, *arguments).test_dataloader()))[1]
        for arguments in (("S2", 4), (1, 4))
    )
    assert not torch.allclose(first, second)
    for arguments, cause in ((("S3", 0), "no subject S3"), (("S1", 5), "0 to 4")):
        with pytest.raises(premov.PremovError, match=cause):
            premov.DataModule(dataset, settings, *arguments).setup("fit")


def test_a_closed_form_or_a_wrong_output_shape_is_refused(planted):
    data = premov.DataModule(planted(), premov.configure(preprocess="iackd"))
    with pytest.raises(premov.PremovError, match="solved exactly"):
        premov.build_model("ridge", data)
    with pytest.raises(premov.PremovError, match=r"gave \[128, 1\] for targets"):
        premov.DecoderModule(UserGru(8, 1)).training_step(next(iter(data.train_dataloader())))


def test_a_released_scripts_checkpoint_of_a_wrapped_network_loads():
    network = nn.Linear(2, 1)
    stored = {f"network.network.{key}": w for key, w in network.state_dict().items()}
    torch.save({"state_dict": stored, "pytorch-lightning_version": "2.6.0"}, "old.ckpt")
    module = premov.DecoderModule.load_from_checkpoint("old.ckpt", network=nn.Linear(2, 1))
    assert module.network.weight.equal(network.weight)
