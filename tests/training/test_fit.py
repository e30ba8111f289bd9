import numpy as np
import pytest
import torch

from premov import PremovError
from premov.models.base import Shape, build_model
from premov.training.fit import fit_network
from premov.windows import Windows

SHAPE = Shape(("a", "b"), 26, ("x",), 100.0)


@pytest.fixture
def fit(quick, tmp_path):
    rng = np.random.default_rng(0)
    signals = rng.normal(size=(6, 2, 125))
    windows = Windows.stack(
        signals, [x[:1, 25:].T + rng.normal(size=(100, 1)) for x in signals], 26
    )
    train, val = windows.subset(range(4)), windows.subset([4, 5])

    def run(name, changes, on_epoch=None, model="premovnet_mlp"):
        settings = quick(changes, model=model)
        torch.manual_seed(0)
        network = build_model(settings.model, SHAPE)
        curve = fit_network(network, train, val, settings.trainer, 0, tmp_path / name, on_epoch)
        return network.eval(), curve, val

    return run


def test_training_stops_early_with_its_best_weights(fit):
    changes = {"trainer.max_epochs": 99, "trainer.patience": 3, "trainer.epoch_fraction": 1}
    network, curve, val = fit("a", changes)
    losses = [val_loss for _, val_loss in curve]
    assert len(losses) == np.argmin(losses) + 4 < 99
    assert network.loss(*val.batch(val.index())).item() == pytest.approx(min(losses))


def test_an_interrupted_fit_resumes_to_the_same_weights(fit):
    def interrupt(epoch, *losses):
        if epoch == 1:
            raise InterruptedError

    changes, epochs = {"trainer.max_epochs": 4, "model.filters": [8, 8]}, []
    whole, curve, _ = fit("whole", changes, model="premovnet_cnn_lstm")
    with pytest.raises(InterruptedError):
        fit("cut", changes, interrupt, "premovnet_cnn_lstm")
    resumed, again, _ = fit("cut", changes, lambda e, *_: epochs.append(e), "premovnet_cnn_lstm")
    assert (epochs, again) == ([2, 3], curve)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_divergence_is_an_error_and_not_a_result(fit):
    with pytest.raises(PremovError, match="diverged"):
        fit("a", {"trainer.lr": 1e30})


def test_pooling_keeps_the_newest_sample(quick):
    network = build_model(quick(model="premovnet_cnn_lstm").model, SHAPE).eval()
    assert network.convolutions(torch.zeros(1, 2, 1, 26)).shape[-1] == 2  # 26 -> 6 -> 2
    x = torch.randn(1, 2, 26, requires_grad=True)
    network(x).sum().backward()
    assert x.grad[0, :, -1].abs().min() > 0


def test_a_sequence_batch_never_holds_another_trials_targets():
    windows = Windows.stack(np.zeros((2, 1, 4)), [np.full((3, 1), 1.0), np.full((3, 1), 2.0)], 2)
    _, y = windows.subset([0]).batch(np.array([1]), steps=6)
    np.testing.assert_array_equal(y[0, :, 0], [1, 1, np.nan, np.nan, np.nan, np.nan])
