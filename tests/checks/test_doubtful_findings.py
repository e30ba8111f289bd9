"""What a task could have caused as well as a fault is kept, with a warning that names the key."""

from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

from premov import PremovError
from premov.datasets.joining.tracker_table import TrackerTable
from premov.notes import Code
from premov.readers.acquisition import Acquisition

RATE = 50
TIMES_S = np.arange(60 * RATE) / RATE
HAND = 30 + 10 * np.array([np.sin(2.1 * TIMES_S), np.cos(1.3 * TIMES_S)])
UNEVEN_S = np.array([3, 9, 12, 22, 26, 35, 38, 45, 54, 57])


def during(starts_s, length_s):
    since_s = TIMES_S[:, None] - starts_s
    return ((since_s >= 0) & (since_s < length_s)).any(1)


RARELY = during(UNEVEN_S[:5], 0.4)


def load(columns, times_s=TIMES_S, **keys):
    noise = np.random.default_rng(0).normal(0, 1e-5, (1, len(TIMES_S)))
    raw = mne.io.RawArray(noise, mne.create_info(["C3"], RATE, "eeg"), verbose="error")
    pd.DataFrame({"time_s": times_s, **columns}).to_csv("hand.csv", index=False)
    targets = tuple(name for name in columns if name not in ("trial", "confidence"))
    paradigm = TrackerTable(kinematics="hand.csv", targets=targets, **keys)
    acquisition = paradigm.join_table(Acquisition(raw, "run", {}), Path(), Path("hand.csv"))
    return paradigm.assemble([acquisition])[0]


def point(values, **others):
    return {"x": values[0], "y": values[1], **others}


def assert_only_warns(check, columns):
    recording = load(columns)
    np.testing.assert_allclose(recording.targets.values, load(columns, checks=False).targets.values)
    assert any(f"data.repair.{check}=true" in note for note in recording.notes)


def assert_leaves_out(columns, is_lost, **keys):
    is_missing = np.isnan(load(columns, **keys).targets.values).any(0)
    assert (is_missing != is_lost).mean() < 0.005


@pytest.mark.parametrize(("centre", "lowest"), [(345, 0), (15, 0), (-170, -180), (170, -180)])
def test_an_unwrapped_angle_stays_on_the_side_of_most_rows(centre, lowest):
    angle = centre + 20 * np.sin(2.1 * TIMES_S)
    recording = load({"yaw": (angle - lowest) % 360 + lowest})
    np.testing.assert_allclose(recording.targets.values[0], angle)


@pytest.mark.parametrize(
    "angle",
    [100 + 5.5 * TIMES_S + 6 * np.sin(3 * TIMES_S), 170 * (TIMES_S % 6 > 3) + HAND[0] - 30],
    ids=["a slow crank", "a heading in two directions"],
)
def test_an_angle_that_is_unlike_a_wrists_is_not_unwrapped(angle):
    assert_only_warns("wrapped_angles", {"angle": angle % 360})


@pytest.mark.parametrize("steps_s", [[30], [20, 40]], ids=["restart", "repeated"])
def test_a_clock_that_may_hide_pauses_needs_its_key_unless_it_ends_with_the_eeg(steps_s):
    times_s = TIMES_S - (30 if steps_s == [30] else 5) * np.searchsorted(steps_s, TIMES_S, "right")
    np.testing.assert_allclose(load(point(HAND), times_s).targets.values[:, :-1], HAND[:, :-1])
    shorter = point(HAND[:, :-200]), times_s[:-200]
    with pytest.raises(PremovError, match=r"data\.repair\.clock_set_back=true"):
        load(*shorter)
    repaired = load(*shorter, repair={"clock_set_back": True})
    np.testing.assert_allclose(repaired.targets.values[:, :-201], HAND[:, :-201])


def at_zero(is_lost):
    return HAND * ~is_lost


def held(is_lost):
    return HAND[:, np.maximum.accumulate(np.where(is_lost, 0, np.arange(len(is_lost))))]


SCHEDULES = {
    "often": (during(UNEVEN_S[:8], 1.4), {}),
    "evenly": (during(np.arange(3, 60, 7), 0.4), {}),
    "always as long": (during(UNEVEN_S, 0.4), {}),
    "between trials": (RARELY, {"trial": np.searchsorted(UNEVEN_S + 0.4, TIMES_S)}),
}


@pytest.mark.parametrize(("check", "written"), [("zero_rows", at_zero), ("frozen_rows", held)])
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_rests_and_holds_that_follow_the_task_are_kept(check, written, schedule):
    is_still, others = SCHEDULES[schedule]
    assert_only_warns(check, point(written(is_still), **others))
    assert_leaves_out(point(written(RARELY)), RARELY)


@pytest.mark.parametrize("names", [["grip"], ["x"], ["Fx", "Fy"]])
def test_zeros_in_what_is_no_position_are_kept(names):
    assert_only_warns("zero_rows", dict(zip(names, at_zero(RARELY), strict=False)))


def test_a_dead_zone_is_kept():
    tilt = (0.45 + 0.2 * abs(TIMES_S[:, None] - UNEVEN_S[:5]).min(1)).clip(max=0.9)
    stick = tilt * np.array([np.cos(TIMES_S), np.sin(TIMES_S)])
    assert_only_warns("zero_rows", point(stick * (tilt > 0.5)))


def test_a_converters_rail_is_kept_if_it_is_common_or_both_are_reached():
    assert_only_warns("sentinels", {"stick": np.where(TIMES_S % 3 > 2, 1023, HAND[0])})
    rails = np.where(TIMES_S < 10, -32768, 32767)
    assert_only_warns("sentinels", {"stick": np.where(RARELY, rails, HAND[0])})
    assert_leaves_out({"stick": np.where(RARELY, 32767, HAND[0])}, RARELY)


def test_a_rating_of_each_trial_is_no_likelihood_unless_a_threshold_is_set():
    rating = np.random.default_rng(0).integers(1, 101, 20).repeat(3 * RATE)
    assert_only_warns("low_likelihood", point(HAND, confidence=rating))
    assert_leaves_out(point(HAND, confidence=rating), rating < 50, min_likelihood=0.5)
    assert_leaves_out(point(HAND, confidence=1 - RARELY), RARELY)


def test_a_gap_has_one_note_with_a_code():
    for values, code in [
        (at_zero(RARELY), Code.DATA_LEFT_OUT),
        (np.where(RARELY, np.nan, HAND), Code.TARGET_GAPS_MASKED),
        (np.where(TIMES_S == 9, np.nan, HAND), Code.TARGET_GAPS_BRIDGED),
    ]:
        assert [note.code for note in load(point(values)).coded_notes()] == [code]
