"""Losses that torch does not have."""

from torch import Tensor, nn


def pearson_r(predicted: Tensor, true: Tensor) -> Tensor:
    """Compute each target's Pearson r over [windows, targets], differentiably."""
    return nn.functional.cosine_similarity(predicted - predicted.mean(0), true - true.mean(0), 0)


class PearsonLoss(nn.Module):
    """One minus the mean of the targets' r within a batch [windows, targets].

    r ignores scale and offset, but a decoder must predict in the targets' units. So
    ``error_weight`` times the mean squared error is added.
    """

    def __init__(self, error_weight: float = 1.0) -> None:
        super().__init__()
        self.error_weight = error_weight

    def forward(self, predicted: Tensor, true: Tensor) -> Tensor:
        r = pearson_r(predicted, true)
        return 1 - r.mean() + self.error_weight * nn.functional.mse_loss(predicted, true)
