"""Losses that torch does not have, and how a classifier's loss is called."""

from collections.abc import Callable

from torch import Tensor, nn

from premov.models.base import are_probabilities

Loss = Callable[[Tensor, Tensor], Tensor]


def class_loss(loss: Loss, predicted: Tensor, true: Tensor) -> Tensor:
    """Call a loss with the outputs and labels that it expects. ``true`` is one-hot.

    The network may end in logits, a softmax or a log-softmax.
    """
    if isinstance(loss, nn.CrossEntropyLoss | nn.NLLLoss):
        predicted = predicted.clamp_min(1e-30).log().where(are_probabilities(predicted), predicted)
    if isinstance(loss, nn.NLLLoss):
        return nn.functional.cross_entropy(predicted, true, loss.weight, reduction=loss.reduction)
    try:
        return loss(predicted, true)
    except (RuntimeError, IndexError):  # it takes the classes' indices
        return loss(predicted, true.argmax(1))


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
