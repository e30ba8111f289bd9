"""Telling a fit that has diverged from one that has only learned little."""

from dataclasses import dataclass

import numpy as np
import torch

from premov.errors import PremovError
from premov.models.adapters import evaluating
from premov.notes import Note
from premov.training.batches import Batches
from premov.training.module import DecoderModule, known_rows

_WILD = 25  # times the targets' variance: an error of five standard deviations
_LEAP = 100  # times the loss before training


@dataclass(frozen=True)
class TrainingError:
    """The loss on some training examples, and their squared error over the targets' variance."""

    loss: float
    unexplained: float

    @classmethod
    def of(cls, module: DecoderModule, batches: Batches) -> "TrainingError":
        with evaluating(module):
            rows = [known_rows(module(x), y) for x, y in batches]
        predicted, true = map(torch.cat, zip(*rows, strict=True))
        if (loss := module.loss(predicted, true)).numel() != 1:
            raise PremovError("The loss must be one number. Check the keys of loss.")
        predicted = predicted.softmax(1) if module.classifies else predicted
        variance = float(true.var(0, correction=0).mean()) or 1.0
        return cls(float(loss), float((predicted - true).square().mean()) / variance)


def check_convergence(
    before: TrainingError, after: TrainingError, curve: list[tuple[float, float]]
) -> list[Note]:
    """An error, unless the weights that were kept are sound. A warning, if only they were."""
    losses = [train for train, _ in curve]
    has_leapt = not np.all(np.array(losses) <= _LEAP * max(abs(before.loss), 1))
    if not after.unexplained <= max(_WILD, 2 * before.unexplained):
        size = f"{after.unexplained**0.5:.2g} times the targets' spread"
        cause = f"its error is {size if np.isfinite(after.unexplained) else 'not finite'}"
    elif has_leapt and after.unexplained > 0.95:
        cause = f"its loss rose to {np.max(losses):.2g}, and it has learned nothing"
    else:
        reason = "it diverged for a time, so a lower trainer.lr may score better"
        return [Note("warning", "Training", reason)] if has_leapt else []
    raise PremovError(f"Training diverged: {cause}. Lower trainer.lr.")
