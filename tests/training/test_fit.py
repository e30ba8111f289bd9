"""What ``premov train`` does with Lightning."""

from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer

import premov
from premov import PremovError
from premov.folds.windows import Shape, Windows
from premov.models.creation import create_model
from premov.notes import Code
from premov.runs.train import train_network
from premov.training.accelerators import choose_strategy
from premov.training.fit_options import FitOptions

SHAPE = Shape(("a", "b"), 26, ("x",), 100.0)


@pytest.fixture
def fit(planted, quick, tmp_path):
    def run(name, changes, on_epoch=None, model="premovnet_mlp", **presets):
        presets = {"trainer": "fast", **presets}
        settings = quick({"preprocess.ica": "none", **changes}, model=model, **presets)
        data = premov.DataModule(planted(n_runs=1), settings)
        torch.manual_seed(0)
        fitted = create_model(settings.model, data.fold_windows.shape)
        windows, options = data.fold_windows, FitOptions(tmp_path / name, on_epoch=on_epoch)
        report = train_network(windows, options, fitted, windows.fit_data(fitted))
        return fitted.network.eval(), report.curve, data, report.notes

    return run


def test_training_stops_early_with_its_best_weights(fit):
    changes = {"trainer.max_epochs": 99, "trainer.patience": 3, "trainer.epoch_fraction": 1}
    network, curve, data, _ = fit("a", changes)
    losses = [val_loss for _, val_loss in curve]
    assert len(losses) == np.argmin(losses) + 4 < 99
    ((x, y),) = data.val_dataloader()
    assert (network(x) - y).square().mean().item() == pytest.approx(min(losses))


@pytest.mark.parametrize(
    ("scheduler", "changes"),
    [
        ("none", {}),
        ("cosine", {}),
        ("plateau", {"scheduler.patience": 1, "scheduler.threshold": 1}),
    ],
)
def test_an_interrupted_fit_resumes_to_the_same_weights(fit, scheduler, changes):
    def interrupt(epoch, *losses):
        if epoch == 2:
            raise KeyboardInterrupt

    changes, epochs = {"trainer.max_epochs": 5, "model.filters": [8, 8], **changes}, []
    presets = {"model": "premovnet_cnn_lstm", "scheduler": scheduler}
    whole, curve, *_ = fit("whole", changes, **presets)
    with pytest.raises(KeyboardInterrupt):
        fit("cut", changes, interrupt, **presets)
    resumed, again, *_ = fit("cut", changes, lambda epoch, *_: epochs.append(epoch), **presets)
    assert (epochs, again) == ([2, 3, 4], curve)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_a_fit_that_had_stopped_early_does_not_resume(fit, monkeypatch):
    changes = {"trainer.max_epochs": 99, "trainer.patience": 1, "trainer.lr": 0.05}
    with monkeypatch.context() as patch:  # as if it were killed just before storing its result
        patch.setattr("shutil.rmtree", lambda *_, **__: None)
        curve = fit("a", changes)[1]
    next(Path("a").rglob("result.pt")).unlink()
    assert fit("a", changes, lambda *_: pytest.fail("it trained on"))[1] == curve


def test_divergence_is_an_error_and_not_a_result(fit):
    with pytest.raises(PremovError, match="diverged"):
        fit("a", {"trainer.lr": 1e30})


@pytest.fixture
def trainers(monkeypatch):
    """The Trainers that have been fitted."""
    seen, real = [], Trainer.fit
    monkeypatch.setattr(Trainer, "fit", lambda t, *a, **k: seen.append(t) or real(t, *a, **k))
    return seen


@pytest.mark.parametrize(
    ("optimizer", "scheduler", "loss", "classes"),
    [
        ("sgd", "cosine", "huber", "SGD CosineAnnealingLR HuberLoss"),
        ("adam", "plateau", "pearson", "Adam ReduceLROnPlateau PearsonLoss"),
        ("adamw", "cosine", "l1", "AdamW CosineAnnealingLR L1Loss"),
    ],
)
def test_the_groups_and_extra_arguments_reach_lightning(
    fit, trainers, optimizer, scheduler, loss, classes
):
    changes = {"trainer.lr": 0.004, "trainer.weight_decay": 0.3, "trainer.gradient_clip_val": 0.5}
    changes["trainer.callbacks"] = [{"_target_": "pytorch_lightning.callbacks.Timer"}]
    fit("a", changes, optimizer=optimizer, scheduler=scheduler, loss=loss)
    (trainer,) = trainers
    parts = trainer.optimizers[0], trainer.lr_scheduler_configs[0].scheduler, trainer.model.loss
    assert " ".join(type(part).__name__ for part in parts) == classes
    assert (parts[0].defaults["lr"], parts[0].defaults["weight_decay"]) == (0.004, 0.3)
    assert trainer.gradient_clip_val == 0.5
    assert "Timer" in [type(callback).__name__ for callback in trainer.callbacks]


@pytest.mark.parametrize(
    ("changes", "max_steps"),
    [
        ({"trainer.fast_dev_run": True}, 1),
        ({"trainer.max_steps": 3}, 3),
        ({"trainer.max_time": "00:00:00:00"}, 1),
        ({"trainer.limit_val_batches": 0}, 12),
        ({"trainer.check_val_every_n_epoch": 2}, 12),
        ({"trainer.enable_checkpointing": False}, 12),
    ],
    ids=str,
)
def test_a_trainers_own_ways_of_stopping_and_validating_stand(fit, trainers, changes, max_steps):
    network, *_, notes = fit("a", changes)
    assert trainers[0].global_step <= max_steps
    assert network(torch.zeros(1, 8, 26)).isfinite().all()
    assert all(note.code is Code.TRAINING_CUT_SHORT for note in notes)
    keys = [f"trainer.{note.fields['key']}" for note in notes]
    assert keys == (list(changes) if max_steps < 12 else [])


@pytest.mark.parametrize(
    "changes",
    [
        {"trainer.precision": "64-true"},
        {"trainer.val_check_interval": 9999},
        {"loss.reduction": "none"},
    ],
    ids=str,
)
def test_a_mistake_in_an_argument_is_a_clear_error(fit, changes):
    with pytest.raises(PremovError, match=r"Check the keys|Use 32-true"):
        fit("a", changes)


def test_a_gpu_that_is_listed_but_unusable_falls_back_to_the_cpu(fit, monkeypatch):
    def ones(*size, device):
        raise RuntimeError("no kernel image is available")

    listed = SimpleNamespace(ones=ones, cuda=SimpleNamespace(device_count=lambda: 1))
    monkeypatch.setattr("premov.training.accelerators.torch", listed)
    (note,) = fit("a", {})[3]
    assert note.code is Code.GPU_UNUSABLE
    assert "no kernel image is available" in note.fields["cause"]
    with pytest.raises(PremovError, match="accelerator=cpu"):
        fit("b", {"trainer.accelerator": "gpu"})


def test_the_strategy_is_used_and_ddp_is_always_spawned(fit):
    assert choose_strategy("ddp", 1) == choose_strategy("auto", 2) == "ddp_spawn"
    assert choose_strategy("ddp_fork", 2) == "ddp_fork"
    with pytest.raises(PremovError, match="nonsense"):
        fit("a", {"trainer.strategy": "nonsense"})


@pytest.mark.parametrize("model", ["eegnet", "eegtcnet"])
def test_a_network_with_parametrised_weights_can_be_sent_to_another_process(quick, model):
    network = create_model(quick(model=model).model, Shape(("C3", "C4"), 100, ("x",), 100.0))
    sent, x = ForkingPickler.loads(ForkingPickler.dumps(network)), torch.randn(2, 2, 100)
    torch.testing.assert_close(sent.eval()(x), network.eval()(x))


def test_pooling_keeps_the_newest_sample(quick):
    network = create_model(quick(model="premovnet_cnn_lstm").model, SHAPE).network.eval()
    assert network.convolutions(torch.zeros(1, 2, 1, 26)).shape[-1] == 2  # 26 -> 6 -> 2
    x = torch.randn(1, 2, 26, requires_grad=True)
    network(x).sum().backward()
    assert x.grad[0, :, -1].abs().min() > 0


def test_a_short_crop_is_filled_with_its_own_eeg_and_no_target():
    eeg = [np.array([[1.0, 2, 3]]), np.array([[4.0, 5, 6, 7, 8]])]
    windows = Windows.stack(eeg, [np.full((2, 1), 1.0), np.full((4, 1), 2.0)], 2)
    x, y = windows.crops(*windows.trials.T)
    np.testing.assert_array_equal(x[:, 0], [[1, 2, 3, 1, 2], [4, 5, 6, 7, 8]])
    np.testing.assert_array_equal(y[:, 0], [[1, 1, np.nan, np.nan], [2, 2, 2, 2]])
