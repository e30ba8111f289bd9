import numpy as np
import pytest
import torch

from premov.training.losses import PearsonLoss


def test_the_pearson_loss_is_one_minus_r_plus_the_weighted_error():
    predicted, true = np.random.default_rng(0).normal(3, 2, (2, 50, 2))
    r = np.corrcoef(predicted.T, true.T).diagonal(2).mean()
    loss = PearsonLoss(error_weight=0.1)(torch.tensor(predicted), torch.tensor(true))
    assert loss.item() == pytest.approx(1 - r + 0.1 * np.mean((predicted - true) ** 2))
