"""Tell a fit that has diverged from one that has only learned little."""

from dataclasses import dataclass

import numpy as np
import torch

from premov.errors import PremovError
from premov.models.adapters import evaluating
from premov.notes import Code, Note
from premov.training.datamodule import WindowLoader
from premov.training.module import DecoderModule, drop_nan_targets

_MAX_UNEXPLAINED = 25  # times the targets' variance: an error of five standard deviations
_LOSS_SPIKE = 100  # times the loss before training
_NOTHING_LEARNED = 0.95  # of the targets' variance is left unexplained


@dataclass(frozen=True)
class TrainingError:
    """The loss on some training examples, and their MSE divided by the targets' variance."""

    loss: float
    unexplained: float

    @classmethod
    def of(cls, module: DecoderModule, batches: WindowLoader) -> "TrainingError":
        with evaluating(module):
            outputs = [drop_nan_targets(module(x), y) for x, y in batches]
        predicted, true = map(torch.cat, zip(*outputs, strict=True))
        if (loss := module.loss(predicted, true)).numel() != 1:
            raise PremovError("The loss must be one number. Check the keys of loss.")
        predicted = predicted.softmax(1) if module.classifies else predicted
        variance = float(true.var(0, correction=0).mean()) or 1.0
        return cls(float(loss), float((predicted - true).square().mean()) / variance)


def check_convergence(
    before: TrainingError, after: TrainingError, curve: list[tuple[float, float]]
) -> list[Note]:
    """Raise if the kept weights have diverged. Warn if the loss spiked, but they are sound."""
    losses = [train_loss for train_loss, _ in curve]
    # The comparisons are negated so that NaN counts as divergence.
    has_spiked = not np.all(np.array(losses) <= _LOSS_SPIKE * max(abs(before.loss), 1))
    if not after.unexplained <= max(_MAX_UNEXPLAINED, 2 * before.unexplained):
        size = f"{after.unexplained**0.5:.2g} times the targets' standard deviation"
        cause = f"its error is {size if np.isfinite(after.unexplained) else 'not finite'}"
    elif has_spiked and after.unexplained > _NOTHING_LEARNED:
        cause = f"its loss rose to {np.max(losses):.2g}, and it has learned nothing"
    else:
        return [Code.DIVERGED_BRIEFLY.note()] if has_spiked else []
    raise PremovError(f"Training diverged: {cause}. Lower trainer.lr.")
