"""The options that a run gives one fit beside its settings. This imports no Lightning."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pytorch_lightning.loggers import Logger

    from premov.deploy.decoder import Pipeline

EpochHook = Callable[[int, float, float], None]
"""Called with the epoch, its training loss and its validation loss."""


@dataclass(frozen=True, eq=False)
class FitOptions:
    """Where one fit keeps its checkpoints, how it logs, and what it starts from.

    An interrupted fit resumes from ``scratch``. ``source`` is a pretrained decoder to fine-tune.
    A network stops early and keeps its best epoch, unless its number of ``epochs`` is fixed.
    """

    scratch: Path
    make_logger: Callable[[], Logger] | None = None
    on_epoch: EpochHook | None = None
    source: Pipeline | None = None
    epochs: int | None = None

    def for_refit(self, epochs: int) -> FitOptions:
        """Fix the number of epochs, and log nothing: a refit has no validation set."""
        return replace(self, make_logger=None, on_epoch=None, epochs=epochs)
