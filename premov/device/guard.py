"""The contract of a fault guard, which marks the rows whose EEG is unlike that of training."""

from torch import Tensor, nn

from premov.preprocessing.step_state import StepState


class Guard(nn.Module):
    """Narrows ``valid`` [rows], given the EEG [channels, samples] before and after the band-pass.

    A guard in `Decoder.guards` reaches scoring and every export. The three methods must give the
    same flags, which each export checks.
    """

    def __init__(self) -> None:
        super().__init__()
        self.reason = ""  # why `step` last rejected a row

    def forward(self, resampled: Tensor, filtered: Tensor, valid: Tensor) -> Tensor:
        """Judge a whole recording."""
        raise NotImplementedError

    def step(self, resampled: Tensor, filtered: Tensor, valid: Tensor) -> Tensor:
        """Judge the next rows of a stream. With look-ahead, the EEG is ahead of those rows."""
        raise NotImplementedError

    def advance(
        self, resampled: Tensor, filtered: Tensor, valid: Tensor, state: StepState
    ) -> Tensor:
        """Judge one row, with no branch on the data, and no memory outside ``state``."""
        raise NotImplementedError

    def reset(self) -> None:
        """Forget the stream so far."""
        raise NotImplementedError
