"""How a fold's networks are to be trained. A run can say so without importing Lightning."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pytorch_lightning.loggers import Logger

    from premov.folds.fold_windows import FoldWindows

EpochHook = Callable[[int, float, float], None]
"""Called with the epoch, its training loss and its validation loss."""


@dataclass(frozen=True, eq=False)
class Descent:
    """Training follows the fold's settings, and resumes from ``scratch`` if it was interrupted.

    It stops early and ends at its best epoch, unless it is told how many ``epochs`` to train.
    With ``adapts``, the network starts from a source, and the layers of ``adapt.freeze`` stay.
    """

    windows: FoldWindows
    scratch: Path
    make_logger: Callable[[], Logger] | None = None
    on_epoch: EpochHook | None = None
    epochs: int | None = None
    adapts: bool = False
