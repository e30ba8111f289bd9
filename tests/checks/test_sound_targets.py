"""Sound movements keep their values and times, however much they resemble a mishap."""

from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import premov
from premov.datasets.joining.tracker_table import TrackerTable
from premov.folds.loading import recordings_of
from premov.notes import Code
from premov.readers.acquisition import Acquisition

RATE = 50
TIMES_S = np.arange(24 * RATE) / RATE
NOISE = np.random.default_rng(0).normal(0, 1e-5, (1, len(TIMES_S)))
RAW = mne.io.RawArray(NOISE, mne.create_info(["C3"], RATE, "eeg"), verbose="error")


def minimum_jerk(share):
    share = np.clip(share, 0, 1)
    return 10 * share**3 - 15 * share**4 + 6 * share**5


def wander(rng, times_s=TIMES_S):
    phases = 2 * np.pi * rng.uniform(0.2, 1, (2, 9, 1)) * times_s + rng.uniform(0, 7, (2, 9, 1))
    return np.sin(phases).sum(1) / 6


def trials(rng):
    """Each row's trial, the time within it, and a direction [2, rows] for each trial."""
    trial, within_s = np.divmod(TIMES_S, rng.uniform(2, 3))
    trial = trial.astype(int)
    angle = rng.uniform(0, 2 * np.pi, trial[-1] + 1)[trial]
    return trial, within_s, np.array([np.cos(angle), np.sin(angle)])


def held(values, is_held):
    return values[:, np.maximum.accumulate(np.where(is_held, 0, np.arange(len(is_held))))]


def jitter(rng):
    return rng.choice([0, 0.003]) * rng.normal(size=(2, len(TIMES_S)))


# Each movement is [2, rows], of a size of about 1.


def resting(rng):
    return minimum_jerk(abs(TIMES_S % 5 - 2.5) - 1) * wander(rng)


def reset(rng):
    _, within_s, direction = trials(rng)
    return minimum_jerk((within_s - rng.choice([0, 0.4])) / rng.uniform(0.5, 1.4)) * direction


def dial(rng):
    trial, within_s, _ = trials(rng)
    return rng.uniform(0.55, 1, (2, 13))[:, trial] * minimum_jerk(within_s - 0.3)


def held_on_target(rng):
    _, within_s, direction = trials(rng)
    share = minimum_jerk(within_s - rng.choice([0, 0.4]))
    return held(share * direction + jitter(rng), share > rng.uniform(0.5, 0.9))


def held_and_restarted_elsewhere(rng):
    trial, within_s, direction = trials(rng)
    share = minimum_jerk(within_s - 0.3)
    start = rng.uniform(-1, 1, (2, 13))[:, trial]
    return held(start + share * direction + jitter(rng), share > 0.8)


def steered_from_two_homes(rng):
    trial, within_s, direction = trials(rng)
    return held(2 * (trial % 2) + within_s * direction + jitter(rng), within_s > 1.8)


def parked_between_trials(rng):
    _, within_s, direction = trials(rng)
    place = direction * (1 - 0.9 * np.sin(np.pi * minimum_jerk(within_s - 0.4)))
    return (place + jitter(rng)) * (within_s < 1.6)


def paused(rng):
    played_s = np.cumsum(abs(TIMES_S % 8 - 5) > 0.8) / RATE
    return held(wander(rng, played_s) + jitter(rng), abs(TIMES_S % 8 - 5) <= 0.8)


def displaced(rng):
    return wander(rng) + 3 * (abs(TIMES_S % 8 - 4) < 0.4)


def cycle(rng):
    speed = rng.choice([-1, 1]) * rng.uniform(0.2, 1) * (1 + 0.4 * wander(rng))
    return np.cumsum(speed, axis=1) / RATE % 1


def back_and_forth_cycles(rng):
    return 2 * wander(rng, TIMES_S / 4) % 1


MOVEMENTS = (
    *(wander, resting, reset, dial, held_on_target, held_and_restarted_elsewhere),
    *(
        steered_from_two_homes,
        parked_between_trials,
        paused,
        displaced,
        cycle,
        back_and_forth_cycles,
    ),
)
NAMES = [("x", "y"), ("controller_x", "controller_y"), ("force_x", "force_y"), ("yaw", "roll")]
UNITS = ["", "cm", "px", "deg", "rad"]
SCALES = st.sampled_from([1, 2 * np.pi, 10, 360, 1000]) | st.floats(1e-3, 1e4)
ORIGINS = st.sampled_from([0, -1, 180, -180, 360, 960]) | st.floats(-1e4, 1e4)


def logged_rows(log, rng):
    """Which rows are logged, and for each of those the row of the movement that it holds."""
    is_logged = np.ones(len(TIMES_S), bool)
    if log == "trials only":
        is_logged = TIMES_S % 3 < 2
    elif log != "whole":
        is_logged = (abs(TIMES_S - rng.uniform(5, 15)) > rng.uniform(0.2, 1.5)) & (TIMES_S < 22)
    rows = np.flatnonzero(is_logged)
    return rows, np.arange(len(rows)) if log == "paused game" else rows


def assert_unchanged(loaded, true):
    is_kept = np.isfinite(loaded).all(0)
    np.testing.assert_allclose(loaded[:, is_kept], true[:, is_kept], atol=1e-6 * abs(true).max())
    assert is_kept.mean() >= 0.97


@settings(
    max_examples=40,
    deadline=None,
    derandomize=True,
    database=None,
    phases=[Phase.generate],  # shrinking a failure takes minutes
    suppress_health_check=[HealthCheck.too_slow],
)
@given(
    movement=st.sampled_from(MOVEMENTS),
    frames=st.lists(st.tuples(SCALES, ORIGINS), min_size=3, max_size=3),
    names=st.sampled_from(NAMES),
    unit=st.sampled_from(UNITS),
    log=st.sampled_from(["whole", "trials only", "gap", "paused game"]),
    has_frame_numbers=st.booleans(),
    seed=st.integers(0, 999),
)
def test_no_value_of_a_sound_movement_changes(
    movement, frames, names, unit, log, has_frame_numbers, seed
):
    rng = np.random.default_rng(seed)
    paradigm = TrackerTable(kinematics="hand.csv", targets=names)
    acquisitions, written = [], []
    for run, (scale, origin) in enumerate(frames):
        rows, moments = logged_rows(log, rng)
        values = (origin + scale * movement(rng))[:, moments]
        values = values.round() if unit == "px" else values
        columns = {f"{name} ({unit})" if unit else name: values[i] for i, name in enumerate(names)}
        if has_frame_numbers:
            columns["frame"] = np.arange(len(rows))
        pd.DataFrame({"time_s": TIMES_S[rows], **columns}).to_csv("hand.csv", index=False)
        acquisition = Acquisition(RAW.copy(), f"run{run}", {})
        acquisitions.append(paradigm.join_table(acquisition, Path(), Path("hand.csv")))
        written.append((rows, values))
    for recording, (rows, values) in zip(paradigm.assemble(acquisitions), written, strict=True):
        assert_unchanged(recording.targets.values[:, rows], values)
        assert Code.DATA_REPAIRED not in [note.code for note in recording.decisions]


def checked(runs, names=("x", "y"), unit="cm"):
    """The targets of each run, as training gets them."""
    recordings = [
        premov.Recording(
            RAW, "1", f"R{i}", f"R{i}", premov.Targets(values, names, (unit,) * len(names))
        )
        for i, values in enumerate(runs)
    ]
    loaded = recordings_of(premov.InMemory(recordings=recordings), "1", cut=True)
    return [recording.targets.values for recording in loaded]


@pytest.mark.parametrize("movement", MOVEMENTS)
@pytest.mark.parametrize(("scale", "origin", "unit"), [(360, 0, "deg"), (300, 960, "px")])
def test_sound_targets_that_were_built_in_python_are_unchanged(movement, scale, origin, unit):
    runs = [origin + scale * movement(np.random.default_rng(seed)) for seed in range(4)]
    runs = np.round(runs) if unit == "px" else runs
    for loaded, values in zip(checked(runs, unit=unit), runs, strict=True):
        assert_unchanged(loaded, values)


def test_the_quaternion_of_a_crank_is_unchanged():
    half = np.pi * cycle(np.random.default_rng(0))[0]
    values = np.array([np.cos(half), np.sin(half), 0 * half, 0 * half])
    (loaded,) = checked([values], ("qw", "qx", "qy", "qz"), "")
    np.testing.assert_array_equal(loaded, values)


@pytest.mark.parametrize(("gain", "shift"), [(1000, 0), (0.1, 0), (1, 360), (1, -360)])
@pytest.mark.parametrize("unit", ["cm", "deg"])
def test_what_the_test_runs_hold_does_not_reach_the_training_run(gain, shift, unit):
    training, *tests = [40 + 5 * wander(np.random.default_rng(seed)) for seed in range(3)]
    loaded = checked([training, *(gain * values + shift for values in tests)], unit=unit)
    np.testing.assert_array_equal(loaded[0], training)


@pytest.mark.parametrize("test_centre", [-150, 0, 150])
def test_where_the_test_trials_lie_does_not_move_an_unwrapped_training_trial(test_centre):
    is_training = TIMES_S < 8
    angles = 30 * wander(np.random.default_rng(0)) + test_centre * minimum_jerk(TIMES_S - 8)
    (loaded,) = checked([angles % 360], ("yaw", "roll"), "deg")
    np.testing.assert_allclose(loaded[:, is_training], angles[:, is_training], atol=1e-9)
