"""Hand-made paths and flags, whose scores, false starts, misses and delays are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import pearsonr

from premov.device.rest import Rest
from premov.evaluation.decoded import Decoded
from premov.evaluation.rest_scores import detection_events, rest_in, rest_scores

SFREQ, N = 100, 800  # a trial: 3 s of rest, 2 s out to 20 cm and back, and 3 s of rest
IN_TRIAL = slice(300, 500)


def mask(*spans_s):
    rows = np.zeros(N, bool)
    for start_s, stop_s in spans_s:
        rows[round(start_s * SFREQ) : round(stop_s * SFREQ)] = True
    return rows


def trial(position=0, on=(), faults=(), lost=(), added=0.0):
    """The output is the hand plus ``added``. The others are spans in seconds within the trial."""
    hand = np.interp(np.arange(N), [300, 400, 499], [0, 20, 0])
    return Decoded(
        position=position,
        run="1",
        recording="r",
        trial=position + 1,
        time_s=(position * N + np.arange(N)) / SFREQ,
        true=np.where(mask(*lost), np.nan, hand)[:, None],
        predicted=(hand + added)[:, None],
        in_trial=IN_TRIAL,
        valid=~mask(*faults),
        moving=mask(*on),
    )


def exact_rest(trials):
    known = [np.isfinite(decoded.true[:, 0]) for decoded in trials]
    return Rest([~mask((3, 5)) & k for k in known], [mask((3, 5)) & k for k in known], np.zeros(1))


def events_of(trials, name, rest=None):
    events = detection_events(trials, rest or exact_rest(trials))
    return events[events["event"] == name]


@pytest.mark.parametrize("lost", [(), [(1, 1.5), (3.5, 3.7)]])
def test_a_jitter_at_rest_has_its_own_size_and_speed_with_or_without_lost_markers(lost):
    jitter = 0.5 * (-1) ** np.arange(N) * ~mask((3, 5))  # 1 cm at each of 100 steps a second
    trials = [trial(i, added=jitter, lost=lost) for i in range(2)]
    scores = rest_scores(trials, exact_rest(trials), 0)
    assert scores["rmse_rest"] == pytest.approx(0.5)
    assert scores["speed_rest"] == pytest.approx(100)
    assert scores["r_in_trials"] == pytest.approx(1)


def test_r_in_trials_ignores_the_rest():
    decoded = trial(added=np.random.default_rng(0).normal(0, 5, N))
    expected = pearsonr(decoded.true[IN_TRIAL, 0], decoded.predicted[IN_TRIAL, 0])[0]
    assert rest_scores([decoded], exact_rest([decoded]), 0)["r_in_trials"] == pytest.approx(
        expected
    )


def test_an_output_that_goes_half_as_far_has_half_the_path():
    trials = [replace(trial(lost=[(3.2, 3.4)]), predicted=trial().true / 2)]
    assert rest_scores(trials, exact_rest(trials), 0)["path_ratio"] == pytest.approx(0.5)


def test_what_is_undefined_is_nan():
    # A target that changes only from one trial to the next has no path.
    trials = [replace(trial(i), true=np.full((N, 1), float(i))) for i in range(2)]
    no_rest = Rest([mask()] * 2, [~mask()] * 2, None)
    scores = rest_scores(trials, no_rest, 0)
    assert np.isnan([scores[name] for name in ("rmse_rest", "speed_rest", "path_ratio")]).all()


def test_false_starts_misses_delays_and_faults_are_those_planted():
    trials = [
        trial(0, on=[(1, 1.5), (3.3, 5.4)]),
        trial(1, faults=[(3, 5)]),
        trial(2, on=[(2.8, 4), (4.2, 5), (7, 7.1)]),
    ]
    assert list(events_of(trials, "false_start")["time_s"]) == [1, 23]
    assert list(events_of(trials, "missed")["time_s"]) == [11]
    assert list(events_of(trials, "movement")["delay_s"]) == pytest.approx([0.3, -0.2])
    assert list(events_of(trials, "not_valid")["duration_s"]) == [2]
    assert list(events_of(trials, "rest")["duration_s"]) == [3, 6, 6, 3]
    assert list(events_of(trials, "tested")["duration_s"]) == [24]


def test_a_false_start_that_runs_into_a_movement_earns_no_early_delay():
    trials = [trial(on=[(1, 5)])]
    assert len(events_of(trials, "false_start")) == 1
    assert events_of(trials, "movement")["delay_s"].isna().to_list() == [True]


def test_a_flag_that_is_on_from_an_untested_trial_is_no_false_start():
    trials = [trial(i, on=[(0, 0.4), (3, 5)]) for i in (1, 3)]
    assert events_of(trials, "false_start").empty
    assert list(events_of(trials, "tested")["time_s"]) == [8, 24]


def test_trials_are_joined_in_the_order_of_time_and_never_across_recordings():
    trials = [trial(1), trial(0), replace(trial(2), recording="other")]
    assert list(events_of(trials, "tested")["duration_s"]) == [16, 8]


def test_a_marker_that_flickers_at_rest_is_no_missed_movement():
    trials = [trial(on=[(3, 5)], lost=[(1, 1.05), (1.3, 1.35), (1.6, 1.65)])]
    rest = rest_in(trials, ["cm"])
    assert events_of(trials, "missed", rest).empty
    assert len(events_of(trials, "movement", rest)) == 1


def test_an_onset_that_the_tracker_lost_has_no_delay():
    trials = [trial(on=[(3.4, 5)], lost=[(2.9, 3.5)])]
    movements = events_of(trials, "movement", rest_in(trials, ["cm"]))
    assert movements["delay_s"].isna().to_list() == [True]
    assert events_of(trials, "false_start").empty
