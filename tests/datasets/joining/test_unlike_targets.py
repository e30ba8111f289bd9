"""One run whose targets are in another unit, or on other axes, than the other runs' are."""

import mne
import numpy as np
import pytest

import premov
from premov.folds.loading import recordings_of

TIMES_S = np.arange(2000) / 50
CENTRE = np.c_[[30, 45, 25]]
RAW = mne.io.RawArray([0 * TIMES_S], mne.create_info(["C3"], 50, "eeg"), verbose="error")


def hand(number):
    return CENTRE + 5 * np.sin(np.c_[[2.1, 3.3, 4.7]] * TIMES_S + number)


def load(second, unit="cm", own_unit=None, usual=hand, **repair):
    """Three runs, of which the second is given. Returns its values, and the notes of each."""
    recordings = []
    for number in (1, 2, 3):
        values, stated = (second, own_unit or unit) if number == 2 else (usual(number), unit)
        targets = premov.Targets(values, ("x", "y", "z")[: len(values)], (stated,) * len(values))
        recordings.append(premov.Recording(RAW, "1", f"R{number}", f"R{number}", targets))
    dataset = premov.InMemory(recordings=recordings, repair=repair)
    first, odd, last = recordings_of(dataset, "1", cut=True)
    assert first.notes == last.notes == ()
    assert odd.targets.units == (unit,) * len(second)
    return odd.targets.values, " ".join(odd.notes)


def repaired_by_key(name, second, unit="cm"):
    """By default only a warning with the key. Returns what the key gives."""
    values, note = load(second, unit)
    np.testing.assert_array_equal(values, second)
    assert f"data.repair.{name}=true" in note
    return load(second, unit, **{name: True})


@pytest.mark.parametrize(
    ("unit", "own_unit", "factor"),
    [("cm", "Meters", 0.01), ("cm", "in", 1 / 2.54), ("deg", "rad", np.pi / 180)],
)
def test_a_stated_unit_is_converted(unit, own_unit, factor):
    values, note = load(factor * hand(2), unit, own_unit)
    np.testing.assert_allclose(values, hand(2))
    assert f"is {own_unit}, and that of other runs is {unit}, so it is converted" in note


@pytest.mark.parametrize(
    ("factor", "words"), [(1e-3, "1000 times smaller"), (10, "10 times larger")]
)
def test_a_wrong_unit_is_rescaled_by_its_key_if_place_and_extent_both_show_it(factor, words):
    values, note = repaired_by_key("run_scale", factor * hand(2))
    np.testing.assert_allclose(values, hand(2))
    assert words in note


@pytest.mark.parametrize(
    ("unit", "factor", "n_axes"),
    [("cm", 2, 3), ("cm", 2.54, 3), ("cm", 4, 3), ("cm", 57.3, 3), ("deg", 1000, 3), ("cm", 10, 1)],
)
def test_a_factor_that_proves_no_unit_is_named_and_not_applied(unit, factor, n_axes):
    second = factor * hand(2)[:n_axes]
    values, note = load(second, unit, usual=lambda number: hand(number)[:n_axes])
    np.testing.assert_array_equal(values, second)
    assert float(note.split(" times larger")[0].split()[-1]) == pytest.approx(factor, rel=0.01)


def test_radians_that_are_called_degrees_are_rescaled_by_the_key():
    np.testing.assert_allclose(repaired_by_key("run_scale", np.radians(hand(2)), "deg")[0], hand(2))


def test_a_factor_that_only_the_extent_shows_is_named_and_not_applied():
    values, note = load(10 * (hand(2) - CENTRE), usual=lambda number: hand(number) - CENTRE)
    np.testing.assert_allclose(values, 10 * (hand(2) - CENTRE))
    assert "as if in another unit" in note


@pytest.mark.parametrize(
    ("second", "words"),
    [
        (hand(2)[[0, 2, 1]] * np.c_[[1, -1, 1]], "its y is like their -z, its z is like their y"),
        (hand(2) * np.c_[[1, 1, 10]], "its z is 10 times theirs"),
        (hand(2) * np.c_[[-1, 1, 1]], "the hand worked in another place, or"),
        (hand(2) + np.c_[[50, 0, 0]], "cm away, as if the tracker's origin"),
    ],
)
def test_other_axes_or_another_origin_are_named(second, words):
    values, note = load(second)
    np.testing.assert_array_equal(values, second)
    assert words in note


def test_angles_that_lie_a_full_turn_away_are_moved_by_their_key():
    values, note = repaired_by_key("run_turn", hand(2) - np.c_[[0, 360, 0]], "deg")
    np.testing.assert_allclose(values, hand(2))
    assert "y lies a full turn" in note


@pytest.mark.parametrize("second", [CENTRE + (hand(2) - CENTRE) / 10, hand(2) + 3])
def test_a_smaller_task_or_a_small_shift_is_left_alone(second):
    values, note = load(second)
    np.testing.assert_array_equal(values, second)
    assert not note


def test_cues_in_a_table_are_not_compared():
    cue = np.tile(TIMES_S % 4 > 2, (3, 1)) * 1.0
    assert not load(cue, "", usual=lambda _: cue)[1]
