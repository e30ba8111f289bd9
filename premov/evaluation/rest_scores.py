"""Metrics for driving a device: stillness at rest, smoothness, and movement detection."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from premov.device.rest import Rest, find_rest
from premov.evaluation.decoded import Decoded
from premov.evaluation.metrics import is_constant, regression_scores
from premov.recording import true_spans

_MIN_MOVEMENT_S = 0.25
# The EEG leads the hand, so a detection up to this long before the onset is not a false start.
_MAX_LEAD_S = 0.5
# This close to a tracking gap, the hand's speed is undefined and would count as movement.
_GAP_MARGIN_S = 0.1


def rest_in(trials: Sequence[Decoded], units: Sequence[str]) -> Rest:
    """Find the rest periods from the ground truth of these trials alone."""
    in_trial = [None if trial.is_block else trial.in_trial for trial in trials]
    return find_rest([trial.true for trial in trials], in_trial, units, _sfreq(trials))


def rest_scores(trials: Sequence[Decoded], rest: Rest, target: int) -> dict[str, float]:
    """Compute one target's ``r_in_trials``, ``rmse_rest``, ``speed_rest`` and ``path_ratio``.

    ``speed_rest`` is the output's mean speed at rest. ``path_ratio`` is the length of the decoded
    path divided by that of the measured one.
    """
    true = [trial.true[:, target].astype(float) for trial in trials]
    predicted = [trial.predicted[:, target].astype(float) for trial in trials]
    errors = (np.concatenate(true) - np.concatenate(predicted))[np.concatenate(rest.resting)]
    rmse_rest = float(np.sqrt(np.mean(errors**2))) if len(errors) else np.nan

    true_steps = np.concatenate([np.abs(np.diff(values)) for values in true])
    predicted_steps = np.concatenate([np.abs(np.diff(values)) for values in predicted])
    at_rest = np.concatenate([mask[1:] & mask[:-1] for mask in rest.resting])
    speed_rest = np.nan
    if at_rest.any():
        speed_rest = float(predicted_steps[at_rest].mean() * _sfreq(trials))

    tracked = np.isfinite(true_steps)
    is_static = all(is_constant(values[np.isfinite(values)]) for values in true)
    path_ratio = np.nan
    if not is_static and true_steps[tracked].any():
        path_ratio = float(predicted_steps[tracked].sum() / true_steps[tracked].sum())
    return {
        "r_in_trials": regression_scores([trial.without_rest() for trial in trials], target)["r"],
        "rmse_rest": rmse_rest,
        "speed_rest": speed_rest,
        "path_ratio": path_ratio,
    }


def detection_events(trials: Sequence[Decoded], rest: Rest) -> pd.DataFrame:
    """Tabulate a device's flags as ``recording, event, time_s, duration_s, delay_s``.

    An event is ``rest``, a ``movement``, a ``missed`` one, a ``false_start``, ``not_valid``, or
    the continuous stretch that was ``tested``. A movement lasts from one rest to the next, and
    ``delay_s`` is from its onset to its detection. That is NaN if the flag was on long before,
    or if the marker was lost at the onset.
    """
    events, sfreq = [], _sfreq(trials)
    for indices in _contiguous_groups(trials, sfreq):
        time_s, valid, moving = (
            np.concatenate([getattr(trials[i], key) for i in indices])
            for key in ("time_s", "valid", "moving")
        )
        resting, active = (
            np.concatenate([masks[i] for i in indices]) for masks in (rest.resting, rest.active)
        )
        untracked = _near_tracking_gap(np.concatenate([trials[i].true for i in indices]), sfreq)
        spans = [("tested", 0, len(time_s), np.nan)]
        spans += [("rest", a, b, np.nan) for a, b in true_spans(resting)]
        spans += [("not_valid", a, b, np.nan) for a, b in true_spans(~valid)]
        starts, may_be_false = true_spans(moving)[:, 0], resting.copy()
        may_be_false[0] = False  # a flag that is already on rose before the test data began
        for onset, stop in _movements(resting, active & ~untracked, sfreq):
            earliest = max(onset - round(_MAX_LEAD_S * sfreq), 0)
            may_be_false[earliest:onset] &= ~_stays_on(moving[earliest : onset + 1])[:-1]
            if moving[onset:stop].any():
                first_flagged = onset + moving[onset:stop].argmax()
                detected = starts[starts <= first_flagged][-1]
                # A flag that is stuck on must not earn the best possible delay.
                is_timed = detected >= max(earliest, 1) and not untracked[onset - 1]
                delay_s = (detected - onset) / sfreq if is_timed else np.nan
                spans.append(("movement", onset, stop, delay_s))
            else:
                spans.append(("missed", onset, stop, np.nan))
        spans += [("false_start", a, b, np.nan) for a, b in true_spans(moving) if may_be_false[a]]
        name = trials[indices[0]].recording
        events += [
            (name, event, round(time_s[start], 6), (stop - start) / sfreq, delay_s)
            for event, start, stop, delay_s in sorted(spans, key=lambda span: span[1])
        ]
    return pd.DataFrame(events, columns=["recording", "event", "time_s", "duration_s", "delay_s"])


def _sfreq(trials: Sequence[Decoded]) -> float:
    time_s = max((trial.time_s for trial in trials), key=len)
    return round(float((len(time_s) - 1) / np.ptp(time_s)), 6)


def _near_tracking_gap(true: np.ndarray, sfreq: float) -> np.ndarray:
    """Mask the samples of ``true`` [samples, targets] in or next to a tracking gap."""
    mask, margin = np.zeros(len(true), bool), max(round(_GAP_MARGIN_S * sfreq), 1)
    for start, stop in true_spans(~np.isfinite(true).all(axis=1)):
        mask[max(start - margin, 0) : stop + margin] = True
    return mask


def _stays_on(moving: np.ndarray) -> np.ndarray:
    """Mask the samples from which the flag stays on until the end."""
    return np.logical_and.accumulate(moving[::-1])[::-1]


def _movements(resting: np.ndarray, active: np.ndarray, sfreq: float) -> list[tuple[int, int]]:
    """Return each movement's onset and end. One under way at the first sample is skipped."""
    movements = []
    for start, stop in true_spans(~resting):
        rows = start + np.flatnonzero(active[start:stop])
        if len(rows) >= _MIN_MOVEMENT_S * sfreq and rows[0] > 0:
            movements.append((int(rows[0]), int(rows[-1]) + 1))
    return movements


def _contiguous_groups(trials: Sequence[Decoded], sfreq: float) -> list[list[int]]:
    """Group the trials' indices into stretches that have no gap in time."""
    groups: list[list[int]] = []
    for i, trial in sorted(enumerate(trials), key=lambda pair: pair[1].position):
        previous = trials[groups[-1][-1]] if groups else trial
        is_next = (previous.recording, previous.position + 1) == (trial.recording, trial.position)
        if is_next and abs(trial.time_s[0] - previous.time_s[-1]) < 1.5 / sfreq:
            groups[-1].append(i)
        else:
            groups.append([i])
    return groups
