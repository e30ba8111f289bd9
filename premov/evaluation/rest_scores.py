"""What a device's builder asks of held-out rows: is it still at rest, prompt, and smooth?"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from premov.device.rest import Rest, find_rest
from premov.evaluation.folds import Decoded
from premov.evaluation.metrics import is_constant, regression_scores
from premov.recording import true_runs

_SHORTEST_MOVEMENT_S = 0.25
_EARLIEST_S = 0.5  # the EEG leads the hand, so a start this long before the onset is no false one
_BESIDE_GAP_S = 0.1  # this near a lost marker, the hand's speed is unknown and it passes for active


def rest_in(trials: Sequence[Decoded], units: Sequence[str]) -> Rest:
    """From the measured hand in these trials alone."""
    in_trial = [None if trial.is_block else trial.in_trial for trial in trials]
    return find_rest([trial.true for trial in trials], in_trial, units, _sfreq(trials))


def rest_scores(trials: Sequence[Decoded], rest: Rest, target: int) -> dict[str, float]:
    """``speed_rest`` is the output's mean speed, and ``path_ratio`` its path over the hand's."""
    true, predicted = (
        [getattr(trial, key)[:, target].astype(float) for trial in trials]
        for key in ("true", "predicted")
    )
    resting = np.concatenate(rest.resting)
    errors = (np.concatenate(true) - np.concatenate(predicted))[resting]
    hand, output = (np.concatenate([np.abs(np.diff(x)) for x in own]) for own in (true, predicted))
    still = np.concatenate([own[1:] & own[:-1] for own in rest.resting])
    known, within = np.isfinite(hand), [trial.without_rest() for trial in trials]
    is_fixed = all(is_constant(own[np.isfinite(own)]) for own in true) or not hand[known].any()
    return {
        "r_in_trials": regression_scores(within, target)["r"],
        "rmse_rest": float(np.sqrt(np.mean(errors**2))) if len(errors) else np.nan,
        "speed_rest": float(output[still].mean() * _sfreq(trials)) if still.any() else np.nan,
        "path_ratio": np.nan if is_fixed else float(output[known].sum() / hand[known].sum()),
    }


def detection_events(trials: Sequence[Decoded], rest: Rest) -> pd.DataFrame:
    """Columns ``recording, event, time_s, duration_s, delay_s``, from a device's flags.

    An event is ``rest``, a ``movement``, a ``missed`` one, a ``false_start``, ``not_valid``, or
    the continuous stretch that was ``tested``. A movement lasts from one rest to the next, and
    ``delay_s`` is from its onset to its detection. That is NaN if the flag was on long before,
    or if the marker was lost at the onset.
    """
    events, sfreq = [], _sfreq(trials)
    for series in _continuous(trials, sfreq):
        time_s, valid, moving = (
            np.concatenate([getattr(trials[i], key) for i in series])
            for key in ("time_s", "valid", "moving")
        )
        resting, active = (
            np.concatenate([masks[i] for i in series]) for masks in (rest.resting, rest.active)
        )
        unknown = _unknown(np.concatenate([trials[i].true for i in series]), sfreq)
        found = [("tested", 0, len(time_s), np.nan)]
        found += [("rest", a, b, np.nan) for a, b in true_runs(resting)]
        found += [("not_valid", a, b, np.nan) for a, b in true_runs(~valid)]
        starts, may_be_false = true_runs(moving)[:, 0], resting.copy()
        may_be_false[0] = False  # a flag that is already on started in time that was not tested
        for onset, stop in _movements(resting, active & ~unknown, sfreq):
            earliest = max(onset - round(_EARLIEST_S * sfreq), 0)
            may_be_false[earliest:onset] &= ~_reaches(moving[earliest : onset + 1])[:-1]
            if moving[onset:stop].any():
                first = onset + moving[onset:stop].argmax()
                began = starts[starts <= first][-1]
                # Or a flag that is stuck on would have the best delay there is.
                is_timed = began >= max(earliest, 1) and not unknown[onset - 1]
                delay_s = (began - onset) / sfreq if is_timed else np.nan
                found.append(("movement", onset, stop, delay_s))
            else:
                found.append(("missed", onset, stop, np.nan))
        found += [("false_start", a, b, np.nan) for a, b in true_runs(moving) if may_be_false[a]]
        name = trials[series[0]].recording
        events += [
            (name, event, round(time_s[start], 6), (stop - start) / sfreq, delay_s)
            for event, start, stop, delay_s in sorted(found, key=lambda one: one[1])
        ]
    return pd.DataFrame(events, columns=["recording", "event", "time_s", "duration_s", "delay_s"])


def _sfreq(trials: Sequence[Decoded]) -> float:
    time_s = max((trial.time_s for trial in trials), key=len)
    return round(float((len(time_s) - 1) / np.ptp(time_s)), 6)


def _unknown(true: np.ndarray, sfreq: float) -> np.ndarray:
    """The rows of ``true`` [samples, targets] in or beside a stretch with no marker."""
    unknown, margin = np.zeros(len(true), bool), max(round(_BESIDE_GAP_S * sfreq), 1)
    for start, stop in true_runs(~np.isfinite(true).all(axis=1)):
        unknown[max(start - margin, 0) : stop + margin] = True
    return unknown


def _reaches(moving: np.ndarray) -> np.ndarray:
    """Where the flag is set, and stays so to the end."""
    return np.logical_and.accumulate(moving[::-1])[::-1]


def _movements(resting: np.ndarray, active: np.ndarray, sfreq: float) -> list[tuple[int, int]]:
    """Each begins when the hand sets out. One that was under way at the first row has no onset."""
    movements = []
    for start, stop in true_runs(~resting):
        rows = start + np.flatnonzero(active[start:stop])
        if len(rows) >= _SHORTEST_MOVEMENT_S * sfreq and rows[0] > 0:
            movements.append((int(rows[0]), int(rows[-1]) + 1))
    return movements


def _continuous(trials: Sequence[Decoded], sfreq: float) -> list[list[int]]:
    """The trials' indices, in groups that follow one another without a gap."""
    groups: list[list[int]] = []
    for i, trial in sorted(enumerate(trials), key=lambda one: one[1].position):
        before = trials[groups[-1][-1]] if groups else trial
        is_next = (before.recording, before.position + 1) == (trial.recording, trial.position)
        if is_next and abs(trial.time_s[0] - before.time_s[-1]) < 1.5 / sfreq:
            groups[-1].append(i)
        else:
            groups.append([i])
    return groups
