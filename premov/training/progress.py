"""How far a network's training has come: enough to resume it exactly."""

import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from premov.archives import load_tensors
from premov.errors import PremovError
from premov.settings import Training
from premov.storage import write_bytes


@dataclass
class Progress:
    """``curve`` holds the training and the validation loss of each finished epoch."""

    curve: list[tuple[float, float]] = field(default_factory=list)
    best: dict[str, Tensor] = field(default_factory=dict)
    latest: dict[str, Tensor] = field(default_factory=dict)
    optimizer: dict[str, Any] = field(default_factory=dict)

    @property
    def epochs_since_best(self) -> int:
        losses = np.nan_to_num([val for _, val in self.curve], nan=np.inf, posinf=np.inf)
        return len(losses) - 1 - int(losses.argmin())

    def finished(self, options: Training) -> bool:
        return bool(self.curve) and (
            len(self.curve) >= options.max_epochs or self.epochs_since_best >= options.patience
        )

    def save(self, path: Path) -> None:
        buffer = io.BytesIO()
        torch.save(vars(self), buffer)
        write_bytes(path, buffer.getvalue())

    @classmethod
    def load(cls, path: Path) -> "Progress":
        """What was saved at ``path``. If that is missing or damaged, training starts afresh."""
        try:
            return cls(**load_tensors(path))
        except (PremovError, TypeError):
            return cls()
