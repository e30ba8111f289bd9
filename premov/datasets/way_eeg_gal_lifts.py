"""When WAY-EEG-GAL's lifts start and stop: the table's times, checked against the wrist."""

from dataclasses import replace

import numpy as np

from premov.errors import PremovError
from premov.recording import Recording, Trial, true_runs

_AWAY_CM, _AWAY_S = 10.0, 1.0  # a lift keeps the wrist 26 cm away for 4 s; a fidget does not
_MOVING_CM_S, _SPEED_WINDOW_S = 5.0, 0.1
_RESTING_CM = 2.0
_LATE_S = 0.3  # the late ones in the real files are 0.6 s late or more


def with_lifts(recording: Recording, lifts: np.ndarray, onsets: str) -> Recording:
    """``lifts`` [lifts, 3] holds each cue, tHandStart and tHandStop in s, NaN where unknown."""
    if recording.targets is None or not np.isfinite(lifts[:, ::2]).all(1).any():
        raise PremovError(
            f"{recording.name}.mat has no kinematics, or {recording.subject}_AllLifts.mat has no "
            "lifts for it. Leave it out with data.series."
        )
    wrist = _Wrist(recording.targets.values, recording.sfreq)
    cue, listed_start, listed_stop = lifts.T
    found = wrist.find_lifts(cue)
    wrist_start, wrist_stop = found.T

    late = listed_start - wrist_start > _LATE_S
    if onsets == "wrist_speed":
        start = wrist_start
    else:
        start = np.where(late | np.isnan(listed_start), wrist_start, listed_start)
    stop = np.where(np.isnan(listed_stop), wrist_stop, listed_stop)
    reasons = np.select(
        [~(start < stop), (start < 0) | (stop > wrist.duration_s)],
        ["its onset or its end is unknown", "it lies outside the recording"],
        "",
    )
    kept = reasons == ""
    if fault := _clock_fault(wrist, lifts[kept], found[kept], start[kept]):
        raise PremovError(
            f"In a typical lift of {recording.name}.mat, {fault}. The clock, the units or the "
            "sensor is off. Use the original files, or leave this series out with data.series."
        )

    notes = []
    if n_late := np.sum(late & kept):
        notes.append(f"tHandStart is late in {n_late} lifts, which start where the wrist does")
    if n_filled := np.sum(np.isnan(lifts).any(1) & kept):
        notes.append(f"tHandStart or tHandStop is missing in {n_filled} lifts; the wrist gave it")
    trials = [
        Trial(i + 1, 0, 0, rejected=str(reason))
        if reason
        else Trial(i + 1, float(start[i]), float(stop[i]))
        for i, reason in enumerate(reasons)
    ]
    return replace(recording, trials=tuple(trials), notes=tuple(notes))


class _Wrist:
    """The wrist's path, ``cm`` [3, samples], NaN where the tracker lost it."""

    def __init__(self, cm: np.ndarray, sfreq: float) -> None:
        self.cm, self.sfreq = cm, sfreq
        self.clock_s = np.arange(cm.shape[1]) / sfreq
        self.duration_s = cm.shape[1] / sfreq

    def moved_cm(self, start_s: np.ndarray, stop_s: np.ndarray) -> np.ndarray:
        """The distance between its places at each pair of times, NaN where one is unknown."""
        return np.asarray(np.linalg.norm(self._at(stop_s) - self._at(start_s), axis=0))

    def find_lifts(self, cues_s: np.ndarray) -> np.ndarray:
        """When it sets out after each cue and when it is back [cues, 2], NaN if it does not."""
        rest_cm = np.array([[_typical(axis)] for axis in self._at(cues_s)])
        limits_s = [min(cues_s[cues_s > cue_s], default=self.duration_s) for cue_s in cues_s]
        return np.array([self._find_lift(rest_cm, *s) for s in zip(cues_s, limits_s, strict=True)])

    def _at(self, times_s: np.ndarray) -> np.ndarray:
        return np.array([np.interp(times_s, self.clock_s, axis) for axis in self.cm])

    def _find_lift(self, rest_cm: np.ndarray, cue_s: float, limit_s: float) -> tuple[float, float]:
        """Search outwards from the stay at the object: the first movement may be a fidget."""
        known = (self.clock_s >= cue_s) & (self.clock_s < limit_s) & np.isfinite(self.cm).all(0)
        times_s, places = self.clock_s[known], self.cm[:, known]
        away = np.linalg.norm(places - rest_cm, axis=0) > _AWAY_CM
        stays = true_runs(away)
        stays = stays[stays[:, 1] - stays[:, 0] >= _AWAY_S * self.sfreq]
        if not len(stays):
            return np.nan, np.nan
        leaves, returns = stays[0]
        speed = self.moved_cm(times_s, times_s + _SPEED_WINDOW_S) / _SPEED_WINDOW_S
        resting = np.flatnonzero(speed <= _MOVING_CM_S)
        first = resting[resting < leaves].max(initial=-1) + 1
        # If it set out while the tracker had lost it, start where it is first seen to move.
        while first < leaves and np.isnan(speed[first]):
            first += 1
        back = resting[resting >= returns]
        return float(times_s[first]), float(times_s[back[0]]) if len(back) else np.nan


def _clock_fault(
    wrist: _Wrist, lifts: np.ndarray, found: np.ndarray, start: np.ndarray
) -> str | None:
    """What shows that the table's clock is not the wrist's, if anything does.

    ``found`` [lifts, 2] is when the wrist sets out and is back, and ``start`` the chosen onsets.
    A late tHandStart leaves the cue and tHandStop where they belong, however many lifts have
    one. A wrong clock moves them too.
    """
    cue, listed_start, listed_stop = lifts.T
    wrist_start, wrist_stop = found.T
    at_cue_cm = _typical(wrist.moved_cm(cue - 0.25, cue))
    reach_cm = _typical(wrist.moved_cm(start, start + 1))
    from_rest_cm = _typical(wrist.moved_cm(cue, listed_stop))
    if at_cue_cm > _RESTING_CM:
        return f"the wrist moves {at_cue_cm:.1f} cm just before the cue, where it should rest"
    if from_rest_cm > _AWAY_CM:
        return (
            f"the wrist is {from_rest_cm:.1f} cm from its place at the cue when the lift ends, "
            "where it should be back"
        )
    if np.isnan(reach_cm):
        return "the wrist makes no reach"
    if not _AWAY_CM < reach_cm < 100:
        return f"the wrist moves {reach_cm:.1f} cm after the onset, where it should reach 26 cm"
    # Someone who is slow to react still rests at a cue that is late. But then hardly any onset
    # is on time, where HS_P7_S2 has 14 of 34, and the ends are late as well.
    share_on_time = np.mean(listed_start - wrist_start <= _LATE_S)
    if share_on_time < 0.25 and _typical(listed_stop - wrist_stop) > 2 * _LATE_S:
        return "the wrist both starts and stops well before the table says"
    return None


def _typical(values: np.ndarray) -> float:
    """The median of those that are known, or NaN."""
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan
