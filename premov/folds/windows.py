"""Lagged windows as views. Each trial's signal is kept once, and batches are gathered by index."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from premov.recording import true_spans
from premov.storage.memmap import empty_on_disk, release_pages

MIN_EPOCH_WINDOWS = 4096  # a shorter epoch is too noisy for early stopping
MIN_EPOCH_STEPS = 16  # likewise, in an epoch of crops or of a classifier's trials
_IN_MEMORY = 10_000_000  # values. A larger signal is memory-mapped.
_MAX_RUN_FRACTION = 0.75  # of the trials, or holding that run out leaves too few to fit on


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
    """Lagged windows over concatenated trials, each preceded by its first window's history.

    Window i is ``signal[i : i + n_times]``, oldest sample first. ``targets[i]`` is its target,
    which is NaN if it is masked or if the window straddles two trials. ``signal`` is float32
    [samples, channels]. ``trials`` [trials, 2] holds each trial's span of windows, ``subjects``
    [trials] its subject, and ``run_names`` [trials] the run in which it was recorded.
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
        """Concatenate each trial's signal [channels, rows + n_times - 1] and [rows, targets]."""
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
            joined[start:stop] = signal.T
            y[start : start + len(rows)] = rows
            release_pages(joined)
        return cls(joined, y, np.stack([starts, starts + lengths], 1), n_times)

    def subset(self, trials: ArrayLike) -> "Windows":
        """Select trials by index, without copying the signal."""
        chosen = np.asarray(trials, int)
        subjects, runs = (x if x is None else x[chosen] for x in (self.subjects, self.run_names))
        return replace(self, trials=self.trials[chosen], subjects=subjects, run_names=runs)

    def inner_folds(
        self, most: int, interleaved: bool = False, whole_runs: bool = False
    ) -> list[np.ndarray]:
        """Split the trial indices into up to ``most`` folds, by subject if there are several.

        With ``whole_runs``, a single subject is split by run, unless one run holds nearly all the
        trials.
        """
        units = np.arange(len(self.trials))
        if whole_runs and self.run_names is not None:
            _, runs, counts = np.unique(self.run_names, return_inverse=True, return_counts=True)
            units = runs if counts.max() <= _MAX_RUN_FRACTION * len(runs) else units
        if self.subjects is not None and len(set(self.subjects)) > 1:
            units = np.unique(self.subjects, return_inverse=True)[1]
        has_target = [np.isfinite(self.targets[a:b, 0]).any() for a, b in self.trials]
        distinct = np.unique(units[has_target])
        n_folds = min(most, len(distinct))
        if interleaved:
            parts = [distinct[i::n_folds] for i in range(n_folds)]
        else:
            parts = np.array_split(distinct, n_folds)
        return [np.flatnonzero(np.isin(units, part)) for part in parts]

    def signals(self) -> list[np.ndarray]:
        """Return a view of each trial's signal [channels, n_times - 1 + windows]."""
        return [self.signal[start : stop + self.n_times - 1].T for start, stop in self.trials]

    def runs(self) -> np.ndarray:
        """Return the spans [spans, 2] of consecutive windows that have a target."""
        valid = np.isfinite(self.targets[:, 0])
        return np.vstack(
            [[[a, b]] if valid[a:b].all() else a + true_spans(valid[a:b]) for a, b in self.trials]
        )

    def index(self) -> np.ndarray:
        """Return the indices of the windows that have a target."""
        return np.concatenate([np.arange(start, stop) for start, stop in self.runs()])

    def at(self, index: np.ndarray) -> np.ndarray:
        """Gather these windows as [windows, channels, n_times]."""
        windows = sliding_window_view(self.signal, (self.n_times, self.signal.shape[1]))
        return np.asarray(windows[index, 0].transpose(0, 2, 1))

    def crops(self, starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gather spans of windows as [crops, channels, samples], and [crops, targets, rows]."""
        samples, rows, is_padding = self.crop_indices(starts, stops)
        x, y = self.signal[samples], np.where(is_padding[:, :, None], np.nan, self.targets[rows])
        release_pages(self.signal)
        return x.transpose(0, 2, 1), y.transpose(0, 2, 1)

    def crop_indices(self, starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, ...]:
        """Index the crops' signal [crops, samples] and targets [crops, rows], and mask the padding.

        A shorter crop is padded by repeating itself, with NaN targets. The samples after it may be
        held out, and batch norm would learn from them.
        """
        first, lengths = starts[:, None], (stops - starts)[:, None]
        samples = np.arange(lengths.max() + self.n_times - 1) % (lengths + self.n_times - 1)
        rows = np.arange(lengths.max())
        return first + samples, first + rows % lengths, rows >= lengths


@dataclass(frozen=True, eq=False)
class TargetScaling:
    """A model's output times ``gain`` plus ``origin`` [targets] is in ``units``."""

    gain: np.ndarray
    origin: np.ndarray
    units: tuple[str, ...]
    has_classes: bool = False  # if so, the targets are one-hot, and stay unscaled

    def __call__(self, targets: np.ndarray) -> np.ndarray:
        return np.asarray((targets - self.origin) / np.where(self.gain == 0, 1, self.gain))


@dataclass(frozen=True, eq=False)
class FitData:
    """What a model is fitted on. It learns from ``train``, and may stop early by ``val``.

    In a refit, ``train`` holds the validation trials too. ``seed`` is for the fit's random choices.
    ``augment`` holds those settings, or None to leave it to the model. ``use_model_recipe`` and
    ``whiten`` are the ``trainer`` keys of those names.
    """

    train: Windows
    val: Windows
    scaling: TargetScaling
    seed: int
    augment: Mapping[str, Any] | None = None
    use_model_recipe: bool = True
    whiten: bool = False

    @property
    def as_published(self) -> bool:
        """The released opposite of ``use_model_recipe``."""
        return not self.use_model_recipe
