"""The options that a run gives one fit beside its settings. This imports no Lightning."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pytorch_lightning.loggers import Logger

    from premov.deploy.decoder import Pipeline

EpochHook = Callable[[int, float, float], None]
"""Called with the epoch, its training loss and its validation loss."""
ScoresHook = Callable[[int, Mapping[str, float]], None]
"""Called with each epoch that was validated, and with its scores, such as ``val/r``."""


@dataclass(frozen=True, eq=False)
class FitOptions:
    """Where one fit keeps its checkpoints, how it logs, and what it starts from.

    An interrupted fit resumes from ``scratch``. ``source`` is a pretrained decoder to fine-tune.
    A network stops early and keeps its best epoch, unless its number of ``epochs`` is fixed.
    With ``scoring_only``, the decoder lacks the guards and the metadata of one that is stored.
    """

    scratch: Path
    make_logger: Callable[[], Logger] | None = None
    on_epoch: EpochHook | None = None
    source: Pipeline | None = None
    epochs: int | None = None
    goes_on: bool = False  # whether a refit starts from the weights that were validated
    on_scores: ScoresHook | None = None
    scoring_only: bool = False

    def for_refit(self, epochs: int, goes_on: bool = False) -> FitOptions:
        """Fix the number of epochs, and log nothing: a refit has no validation set."""
        return replace(
            self, make_logger=None, on_epoch=None, on_scores=None, epochs=epochs, goes_on=goes_on
        )
