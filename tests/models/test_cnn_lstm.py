"""PreMovNet-II trains through matrix products, which must equal torch's own layers."""

import copy
from unittest.mock import patch

import pytest
import torch

from premov.models.base import Shape
from premov.models.premovnet_cnn_lstm import PremovnetCnnLstm


@pytest.fixture(autouse=True)
def products_on_any_processor(monkeypatch):
    monkeypatch.setattr("premov.models.premovnet_cnn_lstm._LAYERS_ARE_FASTER", False)


@pytest.mark.parametrize("n_times", [3, 16, 36])
@pytest.mark.parametrize("kernels", [(7, 5), (4, 2), (3,), (5, 3, 3)])
@pytest.mark.parametrize("training", [True, False])
@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_a_large_batch_gives_the_outputs_gradients_and_statistics_of_the_layers(
    n_times, kernels, training
):
    shape, n = Shape(tuple("abcde"), n_times, ("x", "y"), 100), len(kernels)
    sizes = {"filters": (8, 6, 4)[:n], "kernels": kernels, "pools": (5, 3, 1)[:n]}
    ours = PremovnetCnnLstm(shape, **sizes, dropout=0.25, lstm=7, dense=9).double().train(training)
    for weight in ours.convolutions[0].parameters():
        weight.data.normal_()
    theirs, x = copy.deepcopy(ours), torch.randn(40, 5, n_times).double() + 2
    outputs = []
    for model, wants_gradient in ((ours, False), (theirs, True)):  # which only the layers can give
        torch.manual_seed(0)
        outputs.append(model(x.clone().requires_grad_(wants_gradient)))
        outputs[-1].square().sum().backward()
    torch.testing.assert_close(*outputs)
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())
    torch.testing.assert_close(*([w.grad for w in m.parameters()] for m in (ours, theirs)))


def test_hooks_and_a_norm_without_momentum_work_on_a_large_batch():
    shape, sizes = Shape(("a", "b"), 16, ("x",), 100), {"dropout": 0, "lstm": 4, "dense": 4}
    hooked = PremovnetCnnLstm(shape, filters=(4,), kernels=(3,), pools=(2,), **sizes)
    averaged, x, seen = copy.deepcopy(hooked), torch.randn(40, 2, 16), []
    hooked.convolutions[2].register_forward_hook(lambda _, __, output: seen.append(output.shape))
    averaged.convolutions[0].momentum = None  # as StochasticWeightAveraging leaves it
    torch.testing.assert_close(hooked(x), averaged(x))
    assert seen == [(40, 4, 1, 16)]


@pytest.mark.parametrize("layers_are_faster", [True, False])
def test_a_training_batch_takes_the_way_that_is_faster_here(layers_are_faster, monkeypatch):
    monkeypatch.setattr("premov.models.premovnet_cnn_lstm._LAYERS_ARE_FASTER", layers_are_faster)
    sizes = {"filters": (8,), "kernels": (3,), "pools": (2,), "lstm": 7, "dense": 9}
    model = PremovnetCnnLstm(Shape(tuple("abcde"), 16, ("x",), 100), **sizes, dropout=0.25)
    with patch.object(model, "_by_products", wraps=model._by_products) as by_products:
        model(torch.randn(40, 5, 16))
    assert by_products.called is not layers_are_faster
