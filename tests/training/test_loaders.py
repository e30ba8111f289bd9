"""What a batch holds, where it is gathered, and how DDP's processes share it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pytorch_lightning import LightningModule, Trainer
from torch import nn

import premov
from premov.folds.windows import Windows
from premov.storage.memmap import empty_on_disk
from premov.training.augmentation import Augmentation
from premov.training.loaders import ShuffledWindowLoader, WindowLoader

PLAIN = {"preprocess.ica": "none"}


@pytest.fixture(scope="module")
def pool(planted):
    """Four subjects, whose target x is their number."""
    recordings = []
    for recording in planted(n_subjects=4, n_runs=1).recordings:
        values = recording.targets.values.copy()
        values[0] = int(recording.subject[1]) + values[0] / 1000
        recordings.append(replace(recording, targets=replace(recording.targets, values=values)))
    return premov.InMemory(recordings=recordings)


def names_by_number(data, batches):
    scaling, pairs = data.fold_windows.scaling, set()
    for _, y, subject in batches:
        assert subject.dtype == torch.int64 and subject.shape == (len(y),)
        x = y.reshape(len(y), 2, -1)[:, 0, 0].numpy() * scaling.gain[0] + scaling.origin[0]
        pairs |= set(zip(subject.tolist(), x.round().tolist(), strict=True))
    assert len(dict(pairs)) == len(pairs)
    return dict(pairs)


@pytest.mark.parametrize("is_window", [True, False])
def test_training_subjects_come_first_and_keep_their_numbers(pool, quick, is_window):
    settings = quick(PLAIN, split="leave_one_subject_out")
    data = premov.DataModule(pool, settings, "S1")
    network = nn.Conv1d(8, 2, data.n_times if is_window else 1)
    network = nn.Sequential(network, nn.Flatten()) if is_window else network
    data.cut_for(network, with_subject=True)
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    train, val, test = (names_by_number(data, loader) for loader in loaders)
    assert (sorted(train), list(val), test, data.n_subjects) == ([0, 1], [2], {3: 1}, 2)

    both = data.fold_windows.fit_data(data._window_spec(), refit=True)
    refit = premov.DataModule(None, settings, fold_windows=data.fold_windows, fit_data=both)
    refit.cut_for(network, with_subject=True)
    assert names_by_number(refit, refit.train_dataloader()) == train | val
    assert refit.n_subjects == 3


@pytest.mark.filterwarnings("ignore:.*LeafSpec")
def test_a_plain_lightning_module_gets_subjects_that_are_never_mixed(pool, quick):
    class Plain(LightningModule):
        with_subject = True

        def __init__(self):
            super().__init__()
            self.weight, self.batches = nn.Parameter(torch.ones(1)), []

        def training_step(self, batch):
            self.batches.append(batch)
            return self.weight.sum()

        def validation_step(self, batch):
            self.batches.append(batch)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters())

    data, module = premov.DataModule(pool, quick(PLAIN | {"pool": True}, augment="mix")), Plain()
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(max_steps=2, accelerator="cpu", **quiet).fit(module, data)
    assert names_by_number(data, module.batches) == {0: 1, 1: 2, 2: 3, 3: 4}

    augment = Augmentation(data.fold_windows.shape, data._train_and_val())
    subject = torch.arange(64) % 4
    x = 100.0 * subject[:, None, None] + torch.rand(64, 8, 5)
    mixed, _, subject = augment(x, x[:, :2, 0], subject)
    assert (mixed / 100).round().eq(subject[:, None, None]).all()
    assert torch.isin(mixed, x).float().mean() < 0.9


def ramps(lengths=(7, 4), n_times=3):
    """Trials in which the target is the window's last sample of channel 0."""
    signals = [100 * i + np.arange(n + n_times - 1) * [[1], [-1]] for i, n in enumerate(lengths)]
    targets = [signal[:1, n_times - 1 :].T for signal in signals]
    return replace(Windows.stack(signals, targets, n_times), subjects=np.array(["A", "B"]))


def test_windows_and_crops_hold_the_samples_before_their_targets():
    ((x, y),) = WindowLoader(ramps(), 1)
    assert y[:, 0].tolist() == [*range(2, 9), *range(102, 106)]
    assert x[:, 0].equal(y + torch.tensor([-2, -1, 0]))
    ((x, y),) = WindowLoader(ramps(), 7)
    assert x[1, 0].tolist() == [*range(100, 106), 100, 101, 102]
    np.testing.assert_array_equal(y[:, 0], [range(2, 9), [*range(102, 106), *[np.nan] * 3]])


@pytest.mark.parametrize("crop", [1, 7])
def test_batches_are_gathered_on_the_accelerator_unless_a_pool_is_on_disk(crop):
    windows = ramps()
    on_disk = empty_on_disk(windows.signal.size).reshape(windows.signal.shape)
    for signal, device in ((windows.signal, "meta"), (on_disk, "cpu")):
        loader = WindowLoader(replace(windows, signal=signal), crop)
        loader.add_subjects(["A", "B"])
        loader.move_to(torch.device("meta"))
        assert [part.device.type for part in next(iter(loader))] == [device] * 3


def test_a_signal_that_would_fill_the_gpu_stays_on_the_cpu(monkeypatch):
    loader = WindowLoader(ramps(), 1)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (2 * loader.signal.nbytes, 0))
    loader.move_to(torch.device("cuda"))
    assert next(iter(loader))[0].is_cpu


@pytest.mark.parametrize(("crop", "fewest"), [(1, 2), (7, 1)])
def test_each_of_more_processes_than_examples_gets_a_batch(crop, fewest):
    training, seen = premov.configure().trainer, set()
    for rank in range(16):
        trainer = SimpleNamespace(current_epoch=0, global_rank=rank, world_size=16)
        x, y = next(iter(ShuffledWindowLoader(ramps(), crop, training, 0, trainer)))
        assert len(x) == fewest
        seen |= set(y[y.isfinite()].tolist())
    assert seen == {*range(2, 9), *range(102, 106)}
