"""Tell a fit that has diverged from one that has only learned little."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from premov.errors import PremovError
from premov.models.adapters import evaluating
from premov.models.base import are_probabilities
from premov.notes import Code, Note
from premov.training.datamodule import WindowLoader
from premov.training.losses import Loss
from premov.training.module import drop_nan_targets, epoch_scores

_MAX_UNEXPLAINED = 25  # times the targets' variance: an error of five standard deviations
_LOSS_SPIKE = 100  # times the loss before training
_NOTHING_LEARNED = 0.95  # of the targets' variance is left unexplained


@dataclass(frozen=True)
class TrainingError:
    """The loss on some training examples, and their MSE divided by the targets' variance."""

    loss: float
    unexplained: float

    @classmethod
    def of(
        cls, network: nn.Module, loss: Loss, classifies: bool, batches: WindowLoader
    ) -> "TrainingError":
        with evaluating(network):
            outputs = [drop_nan_targets(network(x), y) for x, y in batches]
            try:
                value = epoch_scores("train", outputs, loss, classifies)["train/loss"]
            except (RuntimeError, ValueError) as error:
                raise PremovError(f"The loss failed: {error}. Check the keys of loss.") from error
        if value.numel() != 1:
            raise PremovError("The loss must be one number. Check the keys of loss.")
        predicted, true = map(torch.cat, zip(*outputs, strict=True))
        if classifies and not are_probabilities(predicted):
            predicted = predicted.softmax(1)
        variance = float(true.var(0, correction=0).mean()) or 1.0
        return cls(float(value), float((predicted - true).square().mean()) / variance)


def check_convergence(
    before: TrainingError, after: TrainingError, losses: list[float], remedy: str
) -> list[Note]:
    """Raise if the kept weights have diverged. Warn if the loss spiked, but they are sound."""
    # The comparisons are negated so that NaN counts as divergence.
    has_spiked = not np.all(np.array(losses) <= _LOSS_SPIKE * max(abs(before.loss), 1))
    if not after.unexplained <= max(_MAX_UNEXPLAINED, 2 * before.unexplained):
        size = f"{after.unexplained**0.5:.2g} times the targets' standard deviation"
        cause = f"its error is {size if np.isfinite(after.unexplained) else 'not finite'}"
    elif has_spiked and after.unexplained > _NOTHING_LEARNED:
        cause = f"its loss rose to {np.max(losses):.2g}, and it has learned nothing"
    else:
        return [Code.DIVERGED_BRIEFLY.note()] if has_spiked else []
    raise PremovError(f"Training diverged: {cause}. {remedy}")
