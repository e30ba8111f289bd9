"""Lagged windows as views. Each trial's signal is kept once, and batches are gathered by index."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from torch import Tensor

MIN_EPOCH_WINDOWS = 4096  # a shorter epoch says too little for early stopping
_LARGEST_RUN = 0.75  # of the trials. The others would be too few to fit on.


def true_runs(mask: np.ndarray) -> np.ndarray:
    """The start and stop of each run of true values: [runs, 2]."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class Windows:
    """Trials laid end to end, each with the samples that its first window looks back on.

    Window i is ``signal[i : i + n_times]``, oldest sample first, and ``targets[i]`` is what it
    should give: NaN if that is masked or if the window straddles two trials. ``signal`` is
    float32 [samples, channels]. ``trials`` [trials, 2] holds each trial's range of windows,
    ``subjects`` [trials] says whose it is, and ``sessions`` [trials] in which run it was recorded.
    """

    signal: np.ndarray
    targets: np.ndarray
    trials: np.ndarray
    n_times: int
    subjects: np.ndarray | None = None
    sessions: np.ndarray | None = None

    @classmethod
    def stack(
        cls, signals: Iterable[np.ndarray], targets: Sequence[np.ndarray], n_times: int
    ) -> "Windows":
        """From each trial's [channels, rows + n_times - 1] and its [rows, targets]."""
        lengths = np.array([len(rows) for rows in targets])
        stops = np.cumsum(lengths + n_times - 1)
        starts = stops - lengths - n_times + 1
        joined, y = np.zeros(0), np.full((stops[-1], targets[0].shape[1]), np.nan)
        for start, stop, signal, rows in zip(starts, stops, signals, targets, strict=True):
            if start == 0:
                joined = np.empty((stops[-1], len(signal)), np.float32)
            joined[start:stop], y[start : start + len(rows)] = signal.T, rows
        return cls(joined, y, np.stack([starts, starts + lengths], 1), n_times)

    def subset(self, trials: ArrayLike) -> "Windows":
        """Some of the trials, by position. Nothing is copied."""
        chosen = np.asarray(trials, int)
        subjects, sessions = (x if x is None else x[chosen] for x in (self.subjects, self.sessions))
        return replace(self, trials=self.trials[chosen], subjects=subjects, sessions=sessions)

    def inner_folds(
        self, most: int, interleaved: bool = False, whole_runs: bool = False
    ) -> list[np.ndarray]:
        """The trials' positions in up to ``most`` folds: of whole people, if there are several.

        With ``whole_runs``, one person's folds are whole runs, unless one holds nearly all trials.
        """
        units = np.arange(len(self.trials))
        if whole_runs and self.sessions is not None:
            _, runs, counts = np.unique(self.sessions, return_inverse=True, return_counts=True)
            units = runs if counts.max() <= _LARGEST_RUN * len(runs) else units
        if self.subjects is not None and len(set(self.subjects)) > 1:
            units = np.unique(self.subjects, return_inverse=True)[1]
        distinct = np.unique(
            units[[np.isfinite(self.targets[a:b, 0]).any() for a, b in self.trials]]
        )
        n_folds = min(most, len(distinct))
        if interleaved:
            parts = [distinct[i::n_folds] for i in range(n_folds)]
        else:
            parts = np.array_split(distinct, n_folds)
        return [np.flatnonzero(np.isin(units, part)) for part in parts]

    def signals(self) -> list[np.ndarray]:
        """Each trial's [channels, n_times - 1 + windows], as a view."""
        return [self.signal[start : stop + self.n_times - 1].T for start, stop in self.trials]

    def runs(self) -> np.ndarray:
        """The ranges [runs, 2] of consecutive windows that have a target."""
        known = np.isfinite(self.targets[:, 0])
        return np.vstack(
            [[[a, b]] if known[a:b].all() else a + true_runs(known[a:b]) for a, b in self.trials]
        )

    def index(self) -> np.ndarray:
        """Every window that has a target."""
        return np.concatenate([np.arange(start, stop) for start, stop in self.runs()])

    def batch(self, index: np.ndarray, steps: int = 1) -> "tuple[Tensor, Tensor]":
        """``steps`` windows from each index on, as one stretch, with NaN targets past its trial.

        The shapes are [batch, channels, n_times + steps - 1] and [batch, steps, targets].
        """
        import torch  # not at the top: readers and reports use this module, and need no torch

        rows = index[:, None] + np.arange(self.n_times + steps - 1)
        if steps == 1:  # each window is one stretch of memory, which is the faster copy
            x = sliding_window_view(self.signal, (self.n_times, self.signal.shape[1]))[index, 0]
        else:
            x = self.signal.take(rows, axis=0, mode="clip")
        y = self.targets.take(rows[:, :steps], axis=0, mode="clip").astype(np.float32)
        if steps > 1:
            stops = np.sort(self.trials[:, 1])
            y[rows[:, :steps] >= stops[stops.searchsorted(index, "right"), None]] = np.nan
        return torch.from_numpy(x).transpose(1, 2), torch.from_numpy(y)
