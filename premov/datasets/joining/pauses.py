"""A table that ran on while the EEG was paused: each part of the EEG has a clock of its own."""

import re
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import mne
import numpy as np

from premov.datasets.joining.clocks import ClockFit
from premov.datasets.joining.events import find_joins
from premov.errors import PremovError
from premov.readers.tracking.track import Track

_NEW_SEGMENT = re.compile(rb"(?im)^Mk\d+=New Segment,[^,\n]*,(\d+),\d*,\d*,(\d{20})\s*$")


def part_edges_s(raw: mne.io.BaseRaw) -> list[tuple[float, float]]:
    """The start and stop of each part between pauses. The first and last are open-ended."""
    joins_s = [sample / raw.info["sfreq"] for sample in find_joins(raw)]
    return list(pairwise([-np.inf, *joins_s, np.inf]))


def lost_time_s(raw: mne.io.BaseRaw, eeg_path: Path) -> np.ndarray | None:
    """How much time had been cut out before each part [parts], or None if the file does not say.

    BrainVision dates each new segment, and EEGLAB's boundary lasts as long as what was removed.
    """
    joins, sfreq = find_joins(raw), raw.info["sfreq"]
    dates = _segment_dates(eeg_path.with_suffix(".vmrk"))
    if dates.keys() >= {0, *joins}:
        lost_s = np.array([(dates[s] - dates[0]).total_seconds() - s / sfreq for s in [0, *joins]])
        return lost_s if (np.diff(lost_s) > -0.05).all() else None
    marks = raw.annotations
    samples = (marks.onset - raw.first_time) * sfreq
    is_boundary = np.array([name == "boundary" for name in marks.description], bool)
    lengths_s = [marks.duration[is_boundary & (abs(samples - join) < 1)].sum() for join in joins]
    # MNE shortens an annotation that reaches beyond the last sample.
    is_clipped = (marks.onset + marks.duration - raw.first_time >= raw.times[-1])[is_boundary]
    # If the start was cut too, data.offset_s may or may not allow for that already.
    is_unclear = is_clipped.any() or (marks.duration[is_boundary & (samples < 2)] > 0).any()
    if all(length_s > 1.5 / sfreq for length_s in lengths_s) and not is_unclear:
        return np.cumsum([0, *lengths_s])
    return None


def _segment_dates(markers: Path) -> dict[int, datetime]:
    """When each segment began, by its first sample."""
    try:
        with markers.open("rb") as file:
            found = _NEW_SEGMENT.findall(file.read(2**26))
        return {
            int(position) - 1: datetime.strptime(date.decode(), "%Y%m%d%H%M%S%f")
            for position, date in found
        }
    except (OSError, ValueError):  # another format, or a date of zeros
        return {}


def on_eeg_clock(
    track: Track, fits: Sequence[ClockFit | None], parts_s: Sequence[tuple[float, float]]
) -> Track:
    """Each part's rows by its own fit. Rows in a pause, or in a part with no fit, are left out."""
    times_s = np.full(len(track.times_s), np.nan)
    n_claims = np.zeros(len(times_s), int)
    for fit, (start_s, stop_s) in zip(fits, parts_s, strict=True):
        if fit is not None:
            fitted_s = fit(track.times_s)
            within = (start_s <= fitted_s) & (fitted_s < stop_s)
            times_s[within] = fitted_s[within]
            n_claims += within
    keep = n_claims == 1
    # With a pause of next to no length, two parts may claim the rows at their edge.
    overlap_s = (n_claims > 1).sum() * track.step_s
    if keep.sum() < 2 or overlap_s > 0.5 or (np.diff(times_s[keep]) <= 0).any():
        raise PremovError(
            f"The parts of the paused EEG do not follow one another in {track.table.source}. "
            "Check data.sync and that the files belong together, or save each part on its own."
        )
    return Track(track.table, times_s).rows(keep)
