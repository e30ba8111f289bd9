"""Onsets and offsets of WAY-EEG-GAL's lifts: the AllLifts table, checked against the wrist."""

from dataclasses import replace

import numpy as np

from premov.errors import PremovError
from premov.recording import Recording, Trial, true_spans

_AWAY_CM, _AWAY_S = 10.0, 1.0  # a lift keeps the wrist 26 cm away for 4 s; a fidget does not
_MOVING_CM_S, _SPEED_WINDOW_S = 5.0, 0.1
_RESTING_CM = 2.0
_LATE_S = 0.3  # the late ones in the real files are 0.6 s late or more


class _Wrist:
    """The wrist's trajectory, ``cm`` [3, samples], with NaN where the tracker lost it."""

    def __init__(self, cm: np.ndarray, sfreq: float) -> None:
        self.cm, self.sfreq = cm, sfreq
        self.clock_s = np.arange(cm.shape[1]) / sfreq
        self.duration_s = cm.shape[1] / sfreq

    def moved_cm(self, start_s: np.ndarray, stop_s: np.ndarray) -> np.ndarray:
        """Return the displacement between each pair of times, or NaN if a position is unknown."""
        return np.asarray(np.linalg.norm(self._at(stop_s) - self._at(start_s), axis=0))

    def find_lifts(self, cues_s: np.ndarray) -> np.ndarray:
        """Detect the movement's onset and offset after each cue [cues, 2], or NaN if absent."""
        rest_cm = np.array([[_finite_median(axis)] for axis in self._at(cues_s)])
        limits_s = [min(cues_s[cues_s > cue_s], default=self.duration_s) for cue_s in cues_s]
        spans_s = zip(cues_s, limits_s, strict=True)
        return np.array([self._find_lift(rest_cm, cue_s, limit_s) for cue_s, limit_s in spans_s])

    def _at(self, times_s: np.ndarray) -> np.ndarray:
        return np.array([np.interp(times_s, self.clock_s, axis) for axis in self.cm])

    def _find_lift(self, rest_cm: np.ndarray, cue_s: float, limit_s: float) -> tuple[float, float]:
        """Search outwards from the time at the object, as the first movement may be a fidget."""
        is_valid = (self.clock_s >= cue_s) & (self.clock_s < limit_s) & np.isfinite(self.cm).all(0)
        times_s, positions_cm = self.clock_s[is_valid], self.cm[:, is_valid]
        is_away = np.linalg.norm(positions_cm - rest_cm, axis=0) > _AWAY_CM
        away_spans = true_spans(is_away)
        away_spans = away_spans[away_spans[:, 1] - away_spans[:, 0] >= _AWAY_S * self.sfreq]
        if not len(away_spans):
            return np.nan, np.nan
        leaves, returns = away_spans[0]
        speed = self.moved_cm(times_s, times_s + _SPEED_WINDOW_S) / _SPEED_WINDOW_S
        resting = np.flatnonzero(speed <= _MOVING_CM_S)
        onset = resting[resting < leaves].max(initial=-1) + 1
        # If the onset fell in a tracking gap, start at the first sample that is seen to move.
        while onset < leaves and np.isnan(speed[onset]):
            onset += 1
        resting_after = resting[resting >= returns]
        return float(times_s[onset]), float(times_s[resting_after[0]]) if len(
            resting_after
        ) else np.nan


def with_lifts(recording: Recording, lifts: np.ndarray, onsets: str) -> Recording:
    """Add a trial for each lift, taking late or missing times from the wrist's trajectory.

    ``lifts`` [lifts, 3] holds the cue, tHandStart and tHandStop in s, with NaN where unknown. With
    ``onsets="wrist_speed"``, every onset comes from the wrist.
    """
    if recording.targets is None or not np.isfinite(lifts[:, ::2]).all(1).any():
        raise PremovError(
            f"{recording.name}.mat has no kinematics, or {recording.subject}_AllLifts.mat has no "
            "lifts for it. Leave it out with data.series."
        )
    wrist = _Wrist(recording.targets.values, recording.sfreq)
    cue, table_start, table_stop = lifts.T
    detected = wrist.find_lifts(cue)
    wrist_start, wrist_stop = detected.T

    is_late = table_start - wrist_start > _LATE_S
    if onsets == "wrist_speed":
        start = wrist_start
    else:
        start = np.where(is_late | np.isnan(table_start), wrist_start, table_start)
    stop = np.where(np.isnan(table_stop), wrist_stop, table_stop)
    reasons = np.select(
        [~(start < stop), (start < 0) | (stop > wrist.duration_s)],
        ["its onset or its end is unknown", "it lies outside the recording"],
        "",
    )
    kept = reasons == ""
    if fault := _clock_fault(wrist, lifts[kept], detected[kept], start[kept]):
        raise PremovError(
            f"In a typical lift of {recording.name}.mat, {fault}. The clock, the units or the "
            "sensor is off. Use the original files, or leave this series out with data.series."
        )

    notes = []
    if n_late := np.sum(is_late & kept):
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


def _clock_fault(
    wrist: _Wrist, lifts: np.ndarray, detected: np.ndarray, start: np.ndarray
) -> str | None:
    """Describe the evidence that the table's clock is not the wrist's, or return None.

    ``detected`` [lifts, 2] holds the wrist's onsets and offsets, and ``start`` the chosen onsets. A
    late tHandStart leaves the cue and tHandStop correct, however many lifts have one, whereas a
    wrong clock shifts them too.
    """
    cue, table_start, table_stop = lifts.T
    wrist_start, wrist_stop = detected.T
    at_cue_cm = _finite_median(wrist.moved_cm(cue - 0.25, cue))
    reach_cm = _finite_median(wrist.moved_cm(start, start + 1))
    from_rest_cm = _finite_median(wrist.moved_cm(cue, table_stop))
    if at_cue_cm > _RESTING_CM:
        return f"the wrist moves {at_cue_cm:.1f} cm just before the cue, where it should rest"
    if from_rest_cm > _AWAY_CM:
        return (
            f"the wrist is {from_rest_cm:.1f} cm from its position at the cue when the lift ends, "
            "where it should be back"
        )
    if np.isnan(reach_cm):
        return "the wrist makes no reach"
    if not _AWAY_CM < reach_cm < 100:
        return f"the wrist moves {reach_cm:.1f} cm after the onset, where it should reach 26 cm"
    # A subject who reacts slowly is still at rest at a late cue. But with a late clock, hardly any
    # onset is on time (HS_P7_S2 has 14 of 34), and the offsets are late as well.
    share_on_time = np.mean(table_start - wrist_start <= _LATE_S)
    if share_on_time < 0.25 and _finite_median(table_stop - wrist_stop) > 2 * _LATE_S:
        return "the wrist both starts and stops well before the table says"
    return None


def _finite_median(values: np.ndarray) -> float:
    """Return the median of the finite values, or NaN if there are none."""
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else np.nan
