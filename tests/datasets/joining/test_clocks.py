import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from premov import PremovError
from premov.checks.policy import Policy, Review
from premov.datasets.joining import trigger_sync
from premov.datasets.joining.targets import gap_notes, resample


def fit_clock(eeg_s, table_s, tolerance_s, source, **repair):
    """The fit, and its notes followed by the sentences of its decisions."""
    review = Review(Policy(repair=repair), "run")
    fit, notes = trigger_sync.fit_clock(eeg_s, table_s, tolerance_s, source, review)
    return fit, notes + [note.reason for note in review.notes]


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    offset_s=st.floats(-1e4, 1e4),
    drift=st.floats(-1e-3, 1e-3),
    n=st.integers(20, 300),
    seed=st.integers(0, 999),
)
def test_offset_and_drift_are_recovered_though_both_sides_miss_marks(offset_s, drift, n, seed):
    rng = np.random.default_rng(seed)
    eeg_s = np.cumsum(rng.uniform(2, 6, n))
    table_s = (eeg_s - offset_s) / (1 + drift)
    seen_s = np.delete(table_s + rng.uniform(-0.008, 0.008, n), rng.integers(n, size=2))
    fit, _ = fit_clock(np.delete(eeg_s, rng.integers(n, size=2)), seen_s, 0.037, "hand.csv")
    np.testing.assert_allclose(fit(table_s), eeg_s, atol=0.01)


@pytest.mark.parametrize("unevenness_s", [0, 1.2])
@pytest.mark.parametrize(("by_s", "cause"), [(-0.4, "tracker lost frames"), (0.5, "EEG lost")])
def test_each_side_of_a_slip_is_fitted_to_its_own_marks(unevenness_s, by_s, cause):
    eeg_s = 2.4 * np.arange(20) + np.random.default_rng(0).uniform(0, unevenness_s, 20)
    table_s = 7 + 1.0002 * eeg_s + by_s * (np.arange(20) >= 14)
    fit, notes = fit_clock(eeg_s, table_s, 0.037, "hand.csv")
    np.testing.assert_allclose(fit(table_s), eeg_s, atol=1e-3)
    assert np.isnan(fit(table_s[13:14] + 0.1)).all()
    assert cause in notes[1]


def test_a_last_mark_that_does_not_fit_is_a_slip_by_its_key_but_a_missed_one_is_not():
    eeg_s = np.cumsum(np.random.default_rng(0).uniform(2, 6, 20))
    table_s = np.r_[eeg_s[:-1], eeg_s[-1] - 0.4]
    fit, notes = fit_clock(eeg_s, table_s, 0.037, "hand.csv")
    np.testing.assert_allclose(fit(eeg_s + 0.1), eeg_s + 0.1)
    assert "data.repair.stray_triggers=true" in notes[1]
    fit, notes = fit_clock(eeg_s, table_s, 0.037, "hand.csv", stray_triggers=True)
    assert np.isnan(fit(eeg_s[-2:] + 0.1)).all()
    assert "were lost" in notes[1]
    fit, notes = fit_clock(eeg_s, eeg_s[:-5], 0.037, "hand.csv")
    np.testing.assert_allclose(fit(eeg_s), eeg_s)
    assert len(notes) == 1


@pytest.mark.parametrize(("mark", "by_s", "side"), [(0, 1, "before"), (-1, -1, "after")])
def test_an_outermost_mark_that_is_far_out_is_named(mark, by_s, side):
    eeg_s = np.cumsum(np.random.default_rng(0).uniform(2, 3, 20))
    table_s = eeg_s.copy()
    table_s[mark] += by_s
    _, notes = fit_clock(eeg_s, table_s, 0.037, "hand.csv")
    assert f"a trigger {side}" in notes[1]
    assert "1.00 s out" in notes[1]


@pytest.mark.parametrize("late_s", [0.05, 0.09, 0.3])
@pytest.mark.parametrize("index", [0, 1, 2, 9, 18, 19])
@pytest.mark.parametrize("device", [0, 1], ids=["EEG", "tracker"])
def test_one_late_trigger_leaves_nothing_out(device, index, late_s):
    true_s = np.cumsum(np.random.default_rng(0).uniform(1.2, 3.6, 20))
    triggers_s = np.array([true_s, true_s + 7])
    triggers_s[device, index] += late_s
    fit, _ = fit_clock(*triggers_s, 0.037, "hand.csv")
    times_s = np.arange(0, 55, 0.1)
    np.testing.assert_allclose(fit(times_s + 7), times_s, atol=0.02)


def test_a_slip_is_not_followed_if_its_key_is_false():
    eeg_s = np.cumsum(np.random.default_rng(0).uniform(2, 3, 20))
    table_s = 7 + eeg_s - 0.4 * (np.arange(20) >= 14)
    fit, notes = fit_clock(eeg_s, table_s, 0.037, "hand.csv", trigger_slips=False)
    np.testing.assert_allclose(fit(table_s), table_s - 7, atol=1e-3)
    assert len(notes) == 1


def test_marks_of_another_session_are_refused():
    eeg_s, table_s = np.cumsum(np.random.default_rng(0).uniform(2, 6, (2, 40)), 1)
    with pytest.raises(PremovError, match="do not match"):
        fit_clock(eeg_s, table_s, 0.037, "hand.csv")


def test_even_marks_with_one_missing_are_refused():
    with pytest.raises(PremovError, match="more than one way"):
        fit_clock(np.arange(20.0), 7.3 + np.arange(19.0), 0.037, "hand.csv")


def test_short_gaps_are_bridged_and_long_ones_masked():
    times_s = np.delete(np.arange(500) / 100, [*range(100, 104), *range(300, 350)])
    at_s = np.arange(1200) / 200 + 0.001
    values = resample(times_s, 3 * times_s, at_s, max_gap_s=0.1)
    notes = [note.reason for note in gap_notes("run", times_s, 3 * times_s, at_s, max_gap_s=0.1)]
    unknown = ((at_s > 2.99) & (at_s < 3.5)) | (at_s > 4.99)
    np.testing.assert_allclose(values, np.where(unknown, np.nan, 3 * at_s))
    assert "bridged" in notes[0]
    assert "0.5 s in all" in notes[1]
