"""Lagged windows as views. Each trial's signal is kept once, and batches are gathered by index."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from premov.preprocessing.signals import PROBABILITY
from premov.recording import true_runs
from premov.storage.on_disk import empty_on_disk, let_go

MIN_EPOCH_WINDOWS = 4096  # a shorter epoch says too little for early stopping
FEWEST_STEPS = 16  # likewise, in an epoch of crops or of a classifier's trials
_IN_MEMORY = 10_000_000  # values of a signal. More lie on disk.
_LARGEST_RUN = 0.75  # of the trials. The others would be too few to fit on.


@dataclass(frozen=True)
class Shape:
    """What a model is built for. ``n_times`` is the window that the settings ask for."""

    channels: tuple[str, ...]
    n_times: int
    targets: tuple[str, ...]
    sfreq: float

    @property
    def n_chans(self) -> int:
        return len(self.channels)

    @property
    def n_outputs(self) -> int:
        return len(self.targets)


@dataclass(frozen=True, eq=False)
class Windows:
    """Trials laid end to end, each with the samples that its first window looks back on.

    Window i is ``signal[i : i + n_times]``, oldest sample first, and ``targets[i]`` is what it
    should give: NaN if that is masked or if the window straddles two trials. ``signal`` is
    float32 [samples, channels]. ``trials`` [trials, 2] holds each trial's range of windows,
    ``subjects`` [trials] says whose it is, and ``run_names`` [trials] in which run it was recorded.
    """

    signal: np.ndarray
    targets: np.ndarray
    trials: np.ndarray
    n_times: int
    subjects: np.ndarray | None = None
    run_names: np.ndarray | None = None

    @classmethod
    def stack(
        cls, signals: Iterable[np.ndarray], targets: Sequence[np.ndarray], n_times: int
    ) -> "Windows":
        """From each trial's [channels, rows + n_times - 1] and its [rows, targets]."""
        lengths = np.array([len(rows) for rows in targets])
        stops = np.cumsum(lengths + n_times - 1)
        starts = stops - lengths - n_times + 1
        joined: np.ndarray = np.zeros(0)
        y = np.full((stops[-1], targets[0].shape[1]), np.nan)
        for start, stop, signal, rows in zip(starts, stops, signals, targets, strict=True):
            if start == 0:
                size = int(stops[-1]) * len(signal)
                joined = empty_on_disk(size) if size > _IN_MEMORY else np.empty(size, np.float32)
                joined = joined.reshape(-1, len(signal))
            joined[start:stop], y[start : start + len(rows)] = signal.T, rows
            let_go(joined)
        return cls(joined, y, np.stack([starts, starts + lengths], 1), n_times)

    def subset(self, trials: ArrayLike) -> "Windows":
        """Some of the trials, by position. Nothing is copied."""
        chosen = np.asarray(trials, int)
        subjects, runs = (x if x is None else x[chosen] for x in (self.subjects, self.run_names))
        return replace(self, trials=self.trials[chosen], subjects=subjects, run_names=runs)

    def inner_folds(
        self, most: int, interleaved: bool = False, whole_runs: bool = False
    ) -> list[np.ndarray]:
        """The trials' positions in up to ``most`` folds: of whole people, if there are several.

        With ``whole_runs``, one person's folds are whole runs, unless one holds nearly all trials.
        """
        units = np.arange(len(self.trials))
        if whole_runs and self.run_names is not None:
            _, runs, counts = np.unique(self.run_names, return_inverse=True, return_counts=True)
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

    def at(self, index: np.ndarray) -> np.ndarray:
        """These windows, as [windows, channels, n_times]."""
        each = sliding_window_view(self.signal, (self.n_times, self.signal.shape[1]))
        return np.asarray(each[index, 0].transpose(0, 2, 1))

    def crops(self, starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Ranges of windows as [crops, channels, samples], and targets [crops, targets, rows].

        A shorter crop is filled up by repeating itself, with NaN targets. What follows it may be
        held out, and a batch norm would learn from that.
        """
        lengths = (stops - starts)[:, None]
        samples, rows = np.arange(lengths.max() + self.n_times - 1), np.arange(lengths.max())
        x = self.signal[starts[:, None] + samples % (lengths + self.n_times - 1)]
        y = self.targets[starts[:, None] + rows % lengths]
        y[rows >= lengths] = np.nan
        let_go(self.signal)
        return x.transpose(0, 2, 1), y.transpose(0, 2, 1)


@dataclass(frozen=True, eq=False)
class TargetScaling:
    """A model's output times ``gain`` plus ``origin`` [targets] is in ``units``."""

    gain: np.ndarray
    origin: np.ndarray
    units: tuple[str, ...]

    @property
    def has_classes(self) -> bool:
        return set(self.units) == {PROBABILITY}

    def __call__(self, targets: np.ndarray) -> np.ndarray:
        return np.asarray((targets - self.origin) / np.where(self.gain == 0, 1, self.gain))


@dataclass(frozen=True, eq=False)
class FitData:
    """What a model is fitted on. It learns from ``train``, and may stop early by ``val``.

    In a refit, ``train`` holds the validation trials too. ``seed`` is for the fit's random choices.
    ``augment`` holds those settings, or None to leave it to the model. ``as_published`` forbids a
    model any recipe of its own.
    """

    train: Windows
    val: Windows
    scaling: TargetScaling
    seed: int
    augment: Mapping[str, Any] | None = None
    as_published: bool = False
