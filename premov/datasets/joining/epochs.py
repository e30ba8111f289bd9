"""Epochs as separately stored trials: a recording each, so no filter or window spans two."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import mne
import numpy as np

from premov.config.typed import keywords, require
from premov.datasets.joining.events import Event
from premov.datasets.joining.paradigm import Paradigm
from premov.errors import PremovError
from premov.notes import listing
from premov.readers.acquisition import Acquisition
from premov.recording import Recording, Trial

_MIN_SHARED = 4  # samples, below which two epochs could agree by chance


def epoch_recordings(
    data: np.ndarray,
    info: mne.Info,
    tmin: float,
    labels: Sequence[str | None],
    *,
    units: dict[str, tuple[str, float]],
    subject: str,
    run: str,
    keys: dict[str, Any],
) -> list[Recording]:
    """Make a recording of each epoch of ``data`` [epochs, channels, samples], all in one run.

    ``tmin`` is the time of the first sample from the epoch's event, in seconds. ``units`` are as in
    `Acquisition`, and ``keys`` are those of `Paradigm`.
    """
    keys = keywords(Paradigm, keys, "")
    for key in ("cues", "label_column"):
        require(not keys.get(key), key, "given", "None for epochs, or give the Raw")
    names = (*keys.pop("trials", ()), *keys.pop("classes", ()))
    end_s = tmin + data.shape[2] / info["sfreq"]
    has_time_after_event = end_s > 1.5 / info["sfreq"]
    default_s = (max(tmin, 0) if has_time_after_event else tmin, end_s)
    start_s, stop_s = keys.pop("epoch_s", None) or default_s
    fits = tmin - 1e-9 <= start_s < stop_s <= end_s + 1e-9
    require(fits, "epoch_s", [start_s, stop_s], f"a span within [{tmin:g}, {end_s:g}]")
    paradigm = Paradigm(**keys)

    chosen = _chosen(labels, names)
    targets = [i for i, name in enumerate(info["ch_names"]) if name in paradigm.targets]
    untracked = [i for i in chosen if np.isnan(data[i, targets]).all(1).any()]
    if not (kept := [i for i in chosen if i not in untracked]):
        raise PremovError(f"Run {run} has no epoch with a value of each target. Check the epochs.")

    recordings, n_cropped = [], 0
    seen: set[str] = set()  # notes on the channels, which every epoch would repeat
    for index, following in zip(kept, [*kept[1:], None], strict=True):
        n_own = data.shape[2] if following is None else _n_unshared(data[index], data[following])
        n_cropped += n_own < data.shape[2]
        raw = mne.io.RawArray(data[index, :, :n_own], info, copy="both", verbose="error")
        acquisition = Acquisition(raw, f"{run}_{index + 1}", units, subject)
        (recording,) = paradigm.assemble([acquisition], split=False)
        trial = Trial(index + 1, start_s, min(stop_s, tmin + recording.duration_s), chosen[index])
        if trial.stop_s <= start_s:
            trial = replace(trial, stop_s=stop_s, rejected="the next epoch holds all of it")
        notes = tuple(note for note in recording.notes if note not in seen)
        seen.update(notes)
        recordings.append(replace(recording, run=run, trials=(trial,), start_s=tmin, notes=notes))

    remarks = []
    if untracked:
        numbers = listing([str(index + 1) for index in untracked])
        remarks.append(f"epochs in which a target has no value are left out: {numbers}")
    if n_cropped:
        remarks.append(
            f"{n_cropped} epochs overlap the next, and end where it begins, so that no sample is "
            "both trained on and tested"
        )
    return [replace(recordings[0], notes=(*recordings[0].notes, *remarks)), *recordings[1:]]


def _chosen(labels: Sequence[str | None], names: Sequence[str]) -> dict[int, str | None]:
    """Map the index of each epoch that ``names`` select to its label. MNE's tags count as names."""
    if not names:
        return dict(enumerate(labels))
    events = [Event(0, 0, label or "", tuple((label or "").split("/"))) for label in labels]
    for name in names:
        if not any(event.is_called(name) for event in events):
            offered = listing(sorted({label for label in labels if label})) or "none"
            raise PremovError(f"No epoch is labelled {name}. Choose from their labels: {offered}.")
    return {i: name for i, event in enumerate(events) for name in names if event.is_called(name)}


def _n_unshared(epoch: np.ndarray, following: np.ndarray) -> int:
    """Count the samples of ``epoch`` [channels, samples] before ``following`` repeats the rest.

    The events cannot tell, as they stay at the rate before any resampling. Differences are
    compared, since each epoch may have had its own baseline subtracted.
    """
    steps, next_steps = np.diff(epoch), np.diff(following)
    n_steps = steps.shape[1]
    if n_steps > _MIN_SHARED and np.nan_to_num(next_steps[:, :_MIN_SHARED]).any():
        may_match = np.isclose(steps, next_steps[:, :1], 1e-3, 0, equal_nan=True)
        for first in 1 + np.flatnonzero(may_match[:, 1 : 1 - _MIN_SHARED].all(0)):
            if np.allclose(steps[:, first:], next_steps[:, : n_steps - first], 1e-3, 0, True):
                return int(first)
    return int(epoch.shape[1])
