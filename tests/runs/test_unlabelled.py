"""A network from the user's script, pretrained with or without targets, is adapted."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from pytorch_lightning import LightningModule, Trainer
from torch import nn

import premov
from premov import PremovError
from premov.notes import Code
from premov.reporting.methods import methods_paragraph

PLAIN = {"preprocess.ica": "none", "window.lag_ms": 200}
pytestmark = pytest.mark.filterwarnings("ignore:.*LeafSpec")


class Net(nn.Module):
    def __init__(self, n_chans, n_times, n_outputs, width=16, slope=1.0):
        super().__init__()
        self.encoder = nn.Sequential(nn.Flatten(), nn.Linear(n_chans * n_times, width))
        self.head, self.slope = nn.Linear(width, n_outputs), slope

    def forward(self, x):
        return self.head(nn.functional.leaky_relu(self.encoder(x), self.slope))


class Autoencoder(premov.DecoderModule):
    def __init__(self, network, n_values):
        super().__init__(network)
        self.reconstruct = nn.Linear(16, n_values)

    def training_step(self, batch, batch_idx=0):
        x, y = batch
        assert y.shape == (len(x), 1) and y.isnan().all()
        return (self.reconstruct(self.network.encoder(x)) - x.flatten(1)).square().mean()


class Whole(LightningModule):
    def __init__(self, n_chans, n_times, n_outputs, width=16):
        super().__init__()
        self.save_hyperparameters()
        self.net = Net(n_chans, n_times, n_outputs, width)

    def forward(self, x):
        return self.net(x)


def without_targets(dataset):
    return premov.InMemory(recordings=[replace(r, targets=None) for r in dataset.recordings])


def codes(run):
    return set(run.table("notes").code)


@pytest.fixture(scope="module")
def data(planted, quick):
    return premov.DataModule(without_targets(planted(n_runs=2)), quick(PLAIN))


@pytest.fixture(scope="module")
def pretrained(data):
    torch.manual_seed(0)
    module = Autoencoder(Net(8, data.n_times, 1), 8 * data.n_times)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(max_epochs=3, limit_val_batches=0, accelerator="cpu", **quiet).fit(module, data)
    return data.decoder(module)


def test_unlabelled_windows_cover_all_the_eeg(data):
    assert (data.has_targets, data.n_outputs) == (False, 1)
    trials = data.fold_windows.signals.trials
    assert sum(trial.stop - trial.start for trial in trials) == 2 * 20 * data.sfreq
    for loader in (data.val_dataloader(), data.test_dataloader()):
        x, y = next(iter(loader))
        assert x.isfinite().all() and y.isnan().all()


def test_recordings_with_and_without_targets_are_refused(planted, quick):
    first, second = planted(n_runs=2).recordings
    mixed = premov.InMemory(recordings=[first, replace(second, targets=None)])
    with pytest.raises(PremovError, match="R1 of subject S1 has targets, and other recordings"):
        premov.DataModule(mixed, quick(PLAIN)).setup()


def test_a_stored_pretraining_is_adapted_loaded_and_exported(pretrained, planted, quick):
    premov.save_decoder(pretrained, "source.ckpt")
    with pytest.raises(PremovError, match="exists"):
        premov.save_decoder(pretrained, "source.ckpt")
    changes = {"adapt.freeze": ["encoder"], "adapt.lr": 0.02, "trainer.max_epochs": 10}
    settings = quick(changes | {"report": True})
    run = premov.adapt("source.ckpt", planted(seed=1), "run", settings, allow=[Net])

    decoder = premov.load_decoder("run", allow=[Net])
    assert (decoder.targets, decoder.units, decoder.warning) == (["x", "y"], ["cm", "cm"], "")
    before, after = (d.parts.model.network.encoder[1].weight for d in (pretrained, decoder))
    assert after.equal(before)
    scores = run.table("results").query("split == 'test'").groupby("metric").value.mean()
    assert scores["r"] > 0.5 and "r_without_source" in scores and "r_source_alone" not in scores
    assert run.table("predictions").x_pred.mean() == pytest.approx(20, abs=3)
    assert str(Code.TRAINED_ON_TEST) not in codes(run)
    assert "pretrained without labels" in methods_paragraph(run)
    premov.export(decoder, "decoder.pt")


def test_pretraining_on_the_test_trials_is_noticed_and_the_source_is_never_kept(
    pretrained, planted, quick
):
    rng = np.random.default_rng(0)
    shuffled = [
        replace(r, targets=replace(r.targets, values=rng.normal(size=r.targets.values.shape)))
        for r in planted(n_runs=2).recordings
    ]
    settings = quick({"target": "speed", "split.test_fraction": 0.5})
    run = premov.adapt(pretrained, premov.InMemory(recordings=shuffled), "run", settings)
    assert str(Code.TRAINED_ON_TEST) in codes(run) and str(Code.SOURCE_KEPT) not in codes(run)
    assert premov.load_decoder("run", allow=[Net]).targets == ["speed"]


def test_it_decodes_nothing_until_it_is_adapted(pretrained, planted):
    dataset = planted(n_runs=1)
    premov.save_decoder(pretrained, "source.ckpt")
    decoder = premov.load_decoder("source.ckpt", allow=[Net])
    for call in (
        lambda: premov.export(decoder, "decoder.pt"),
        lambda: premov.predict(decoder, dataset.recordings),
        lambda: premov.stream(decoder),
        lambda: premov.evaluate(decoder, dataset, "scored"),
        lambda: premov.adapt(decoder, without_targets(dataset), "adapted"),
    ):
        with pytest.raises(PremovError, match=r"without targets.*premov\.adapt"):
            call()


@pytest.mark.parametrize("name", ["premovnet_mlp", "sequence_net"])
def test_a_network_built_by_name_learns_its_new_output_layer(planted, quick, name):
    data = premov.DataModule(without_targets(planted(n_runs=2)), quick(PLAIN))
    options = {"hidden": [8]} if name == "premovnet_mlp" else {"history_s": 0.5}
    source = data.decoder(premov.build_model(name, data, **options))
    run = premov.adapt(source, planted(n_runs=2, seed=1), "run", quick())
    assert premov.load_decoder("run").parts.options.items() >= options.items()
    assert str(Code.FROZEN_LAYERS) not in codes(run)


@pytest.mark.parametrize("arguments", [{"width": 4}, {"slope": 0.1}], ids=str)
def test_a_network_is_adapted_only_if_it_can_be_rebuilt(planted, quick, arguments):
    dataset = planted(n_runs=2)
    data = premov.DataModule(dataset, quick(PLAIN))
    network = Net(8, data.n_times, 2, **arguments)
    with pytest.raises(PremovError, match="Net cannot be rebuilt"):
        premov.adapt(data.decoder(network), dataset, "run", quick())
    with pytest.raises(PremovError, match="Net cannot be rebuilt"):
        premov.save_decoder(data.decoder(network), "source.ckpt")
    premov.evaluate(data.decoder(network), dataset, "scored", quick())

    keys = {f"model.{key}": value for key, value in arguments.items()}
    data = premov.DataModule(dataset, quick(PLAIN | keys, model=Net))
    run = premov.adapt(data.decoder(premov.DecoderModule(network)), dataset, "run", quick())
    assert "r_source_alone" in set(run.table("results").metric)


def test_a_lightning_module_is_rebuilt_from_its_hyperparameters(data):
    premov.save_decoder(data.decoder(Whole(8, data.n_times, 1, width=3)), "source.ckpt")
    network = premov.load_decoder("source.ckpt", allow=[Whole]).parts.model.network
    assert network.net.head.in_features == 3
