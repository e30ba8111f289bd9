import importlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.ndimage import gaussian_filter1d

from premov.evaluation.audit.conditions import find_conditions
from premov.evaluation.audit.verdicts import audit
from premov.evaluation.decoded import Decoded, DecodedFold, Movement
from premov.evaluation.statistics import holm, paired_t


def trial(number, true, predicted, run="1", label=None):
    true, predicted = (np.reshape(v, (len(v), -1)) for v in (true, predicted))
    names = {"position": number, "trial": number, "run": run, "recording": run, "label": label}
    return Decoded(**names, time_s=np.arange(len(true)) / 100, true=true, predicted=predicted)


def fold(trials, learned_from=None):
    learned = [Movement(position=-1 - i, run="1", true=v) for i, v in enumerate(learned_from or [])]
    return DecodedFold("0", tuple(learned or trials), (), tuple(trials))


def audit_x(folds, has_trials=True):
    return audit(folds, ["x"], ["cm"], has_trials=has_trials, seed=0)[0].iloc[0]


def bump(n):
    return np.sin(np.linspace(0, np.pi, n)) ** 2


def reaches(predict, n_trials=40, seed=0):
    """Reaches of 60 to 160 samples, in which the longer ones go further."""
    rng = np.random.default_rng(seed)
    trials = []
    for i, n in enumerate(rng.integers(60, 160, n_trials)):
        true = bump(n) * (np.log(n) - 3 + rng.normal(0, 0.3))
        trials.append(trial(i, true, predict(true) + rng.normal(0, 0.05, n)))
    return trials


@pytest.mark.parametrize(
    ("predict", "verdict"),
    [
        (lambda true: 0 * true, "none"),
        (lambda true: -true, "none"),
        (lambda true: np.pad(bump(110), (0, 50))[: len(true)], "timing"),
        (lambda true: bump(len(true)), "timing"),
        (lambda true: bump(len(true)) * np.log(len(true)), "timing"),
        (lambda true: true, "trial_specific"),
    ],
    ids=["noise", "inverted", "locked to onset", "stretched", "knows the duration", "own"],
)
def test_the_verdict_names_what_the_prediction_holds(predict, verdict):
    assert audit_x([fold(reaches(predict))]).verdict == verdict


@pytest.mark.parametrize("is_blocked", [True, False])
def test_a_blocked_design_that_blinds_the_audit_is_named(is_blocked):
    rng = np.random.default_rng(0)
    sizes = np.repeat([8, 1, -1, -2], 10)
    trials = []
    for i, size in enumerate(sizes if is_blocked else rng.permutation(sizes)):
        true = bump(100) * (size + rng.normal(0, 0.01))
        predicted = bump(100) * (size == 8) + rng.normal(0, 0.05, 100)
        trials.append(trial(i, true, predicted, label=str(size)))
    row = audit_x([fold(trials)])
    assert row.r > 0.6
    assert row.verdict == ("none" if is_blocked else "condition")
    assert ("come in blocks" in row.note) == is_blocked


def test_knowing_the_run_is_not_knowing_the_trial():
    trials = reaches(lambda true: bump(len(true)))
    trials[20:] = [
        replace(t, run="2", true=t.true + 5, predicted=t.predicted + 5) for t in trials[20:]
    ]
    assert audit_x([fold(trials)]).verdict == "timing"


def test_folds_of_one_trial_with_gaps_are_paired_across_the_run():
    trials = reaches(lambda true: true)
    for t in trials:
        t.true[20 + t.trial : 30 + t.trial] = np.nan
    trials[0].true[:] = np.nan
    assert audit_x([fold([t]) for t in trials]).verdict == "trial_specific"


def test_testing_the_same_trials_again_adds_no_evidence():
    once = fold(reaches(lambda true: 0.002 * true))
    twice, often = audit_x([once] * 2), audit_x([once] * 20)
    assert often.n_trials == 40
    assert (often.p_timing, often.p_trial) == (twice.p_timing, twice.p_trial)


def test_a_slow_drift_does_not_pass_for_timing():
    rng, ramp = np.random.default_rng(0), np.linspace(0, 1, 50)
    p = [
        audit_x([fold([trial(i, ramp, rng.normal() * ramp) for i in range(20)])], False).p_timing
        for _ in range(200)
    ]
    assert np.sum(np.array(p) <= 0.05) <= stats.binom.ppf(0.99, 200, 0.05)


def test_the_template_comes_from_training_trials_and_is_regressed_out():
    true, predicted, a, b = np.random.default_rng(0).normal(size=(4, 50))
    row = audit_x([fold([trial(0, true, predicted)], [a[:40, None], b[:30, None]])])
    template = np.r_[(a[:30] + b[:30]) / 2, a[30:40], [a[39]] * 10]
    r = np.corrcoef([true, predicted, template])
    partial = (r[0, 1] - r[0, 2] * r[1, 2]) / np.sqrt((1 - r[0, 2] ** 2) * (1 - r[1, 2] ** 2))
    assert (row.r, row.template_r, row.residual_r) == pytest.approx((r[0, 1], r[0, 2], partial))
    assert "p_trial does not apply" in row.note


def test_identical_movements_cannot_be_trial_specific():
    row = audit_x([fold([trial(i, bump(80) / 3, bump(80) / 7) for i in range(30)])])
    assert row.verdict == "timing"
    assert np.isnan([row.p_trial, row.residual_r]).all()


def test_blocks_get_shifts_only_and_say_so():
    walks = np.random.default_rng(0).normal(size=(4, 500)).cumsum(axis=1)
    row = audit_x([fold([trial(i, w, w) for i, w in enumerate(walks)])], has_trials=False)
    assert row.verdict == "tracking"
    assert np.isnan([row.p_trial, row.template_r, row.residual_r]).all()
    assert "no trials" in row.note


def test_a_constant_target_is_explained_and_the_others_are_corrected_without_it():
    trials = [
        trial(t.trial, np.c_[t.true, 0 * t.true + 0.1], np.c_[t.predicted, t.predicted])
        for t in reaches(lambda true: true)
    ]
    table, nulls = audit([fold(trials)], ["x", "y"], ["cm", "cm"], has_trials=True, seed=0)
    assert list(table.verdict) == ["trial_specific", "none"]
    assert table.p_trial[0] == pytest.approx(2 / 2000)  # two tests, and no draw of 1999 is as good
    assert "target is constant" in table.note[1]
    assert nulls.groupby(["target", "test"]).share.sum().to_dict() == pytest.approx(
        {("x", "timing"): 1, ("x", "trial"): 1}
    )


def test_holm_matches_a_worked_example():
    adjusted = holm(np.array([0.01, 0.04, np.nan, 0.03, 0.005]))
    np.testing.assert_allclose(adjusted, [0.03, 0.06, np.nan, 0.06, 0.02])


def test_equal_differences_are_worth_only_their_signs():
    assert paired_t(np.full(3, 0.1)).p == stats.binomtest(3, 3).pvalue
    assert paired_t(np.zeros(3)).p == 1


def reaches_by_condition(conditions, knows, labels=None, seed=0):
    """Make reaches of ``condition`` times a size. The decoder ``knows`` a function of both."""
    rng, trials = np.random.default_rng(seed), []
    for i, condition in enumerate(conditions):
        size, label = rng.uniform(0.8, 1.2), None if labels is None else str(labels[i])
        predicted = knows(condition, size) * bump(80) + rng.normal(0, 0.05, 80)
        trials.append(trial(i, condition * size * bump(80), predicted, label=label))
    return trials


SIDES = np.random.default_rng(1).choice([-1, 1], 60)
WRONG_WAY = np.where(np.arange(60) % 5 == 0, -1, 1)


@pytest.mark.parametrize(
    ("conditions", "labels"),
    [
        (SIDES, None),
        (SIDES, SIDES),
        (SIDES, SIDES * WRONG_WAY),
        (SIDES, np.arange(60)),
        (np.tile([1, -1, -1, 1], 15), None),
        (np.random.default_rng(1).choice([-3, -1, 1, 3], 60), None),
        (1 + 0.15 * SIDES, SIDES),
    ],
    ids=["sides", "labelled", "cues", "unique labels", "fixed order", "four", "overlapping labels"],
)
def test_knowing_the_condition_is_not_knowing_the_trial(conditions, labels):
    row = audit_x(
        [fold(reaches_by_condition(conditions, lambda condition, size: condition, labels))]
    )
    assert row.verdict == "condition"
    assert row.condition_r > max(row.template_r, 0.95)
    assert abs(row.condition_residual_r) < 0.1
    assert (
        audit_x([fold(reaches_by_condition(conditions, np.multiply, labels))]).verdict
        == "trial_specific"
    )


@pytest.mark.parametrize("seed", range(5))
def test_a_continuum_of_sizes_is_not_a_set_of_conditions(seed):
    sizes = np.random.default_rng(seed).uniform(-1.4, 1.4, 60)
    row = audit_x([fold(reaches_by_condition(sizes, np.multiply))])
    assert (row.verdict, row.n_conditions) == ("trial_specific", 0)


def test_eight_directions_are_found_from_the_training_trials_alone():
    rng, angles = np.random.default_rng(0), np.arange(160) % 8 * np.pi / 4
    ends = rng.uniform(0.7, 1.3, (160, 1)) * np.c_[np.cos(angles), np.sin(angles)]
    ends[-1] = 9, 0  # a test trial that is like no other founds no condition
    moved = [trial(i, np.outer(bump(50), end), np.zeros(50)) for i, end in enumerate(ends)]
    for conditions in find_conditions(moved, np.arange(160) < 120, ["cm", "cm"]):
        # No condition mixes two directions. By chance, a direction may be cut in two.
        assert (
            8
            <= len(set(conditions))
            == len(set(zip(conditions[:-1], angles[:-1], strict=True)))
            <= 9
        )
        assert conditions[-1] == conditions[0]


@pytest.mark.parametrize("layout", ["directions", "near and far", "three sizes"])
def test_conditions_are_found_despite_a_spread_in_size(layout):
    rng, true_conditions = (
        np.random.default_rng(0),
        np.arange(96) % {"directions": 8, "three sizes": 3}.get(layout, 2),
    )
    angles = rng.normal(true_conditions * np.pi / 4 * (layout == "directions"), 0.08)
    sizes = {
        "directions": rng.uniform(0.6, 1.4, 96),
        "near and far": rng.uniform(15, 25, 96) * (1 + true_conditions),
        "three sizes": rng.normal(20 + 20 * true_conditions, 3.5),
    }[layout]
    ends = sizes[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    moved = [trial(i, np.outer(bump(50), end), np.zeros(50)) for i, end in enumerate(ends)]
    conditions = find_conditions(moved, np.ones(96, bool), ["cm", "cm"])[0]
    strays = sum(
        np.sum(conditions == k) - np.bincount(true_conditions[conditions == k]).max()
        for k in set(conditions)
    )
    assert strays <= 1


def test_paths_that_are_all_different_are_one_condition():
    paths = gaussian_filter1d(np.random.default_rng(0).normal(size=(20, 18, 100, 2)), 6, axis=2)
    has_conditions = [
        find_conditions(
            list(map(trial, range(18), subject_paths, subject_paths)), np.ones(18, bool), ["cm"] * 2
        ).any()
        for subject_paths in paths
    ]
    assert sum(has_conditions) <= 2


def test_trials_with_no_label_are_not_a_condition_of_their_own():
    trials = reaches_by_condition(1 + 0.15 * SIDES, lambda condition, size: condition, SIDES)
    row = audit_x([fold([replace(t, label=None) if t.position % 2 else t for t in trials])])
    assert (row.verdict, row.n_conditions) == ("condition", 2)


def test_a_condition_that_fills_a_run_cannot_be_told_from_the_run():
    trials = reaches_by_condition(np.repeat([1, 3], 20), lambda condition, size: condition)
    for i, condition in enumerate(np.repeat([1, 3], 20)):
        trials[i] = replace(trials[i], run=str(condition), predicted=condition * bump(80)[:, None])
    row = audit_x([fold(trials)])
    assert row.verdict == "timing"
    assert "Mix the conditions" in row.note


@pytest.mark.parametrize("drifting", ["offset", "gain"])
def test_unrelated_drifts_do_not_pass_for_knowing_the_trial(drifting):
    rng, p = np.random.default_rng(0), []
    for _ in range(60):
        drifts = np.sin(np.linspace(0, rng.uniform(2, 6, 2), 30 * 60).T + rng.uniform(0, 7, (2, 1)))
        drifts = drifts.reshape(2, 30, 60)[:, :, :40]
        sides = bump(40) + drifts if drifting == "offset" else bump(40) * (1 + 0.3 * drifts)
        sides += rng.normal(0, 0.05, sides.shape)
        p.append(audit_x([fold(list(map(trial, range(30), *sides)))]).p_trial_raw)
    assert np.sum(np.array(p) <= 0.05) <= stats.binom.ppf(0.99, 60, 0.05)


def test_a_link_is_found_under_a_drift_and_in_a_held_position():
    drifted = [
        replace(t, true=t.true + t.position / 2, predicted=t.predicted - t.position)
        for t in reaches(lambda true: true)
    ]
    row = audit_x([fold(drifted)])
    assert row.p_trial <= 0.05
    assert row.r < 0 and row.verdict == "none" and "too low" in row.note
    rng = np.random.default_rng(0)
    held = [
        trial(i, np.full(50, level), level + i / 20 + rng.normal(0, 0.3, 50))
        for i, level in enumerate(rng.normal(size=40))
    ]
    assert audit_x([fold(held)]).verdict == "trial_specific"


def test_free_movement_is_tracked_under_slow_noise_and_two_walks_are_not():
    rng, p = np.random.default_rng(0), []
    for _ in range(100):
        walks = rng.normal(size=(2, 1500)).cumsum(axis=1).reshape(2, 3, 500)
        p.append(audit_x([fold(list(map(trial, range(3), *walks)))], False).p_timing)
    assert np.sum(np.array(p) <= 0.05) <= stats.binom.ppf(0.99, 100, 0.05)
    blocks = map(trial, range(3), walks[0], walks[0] + 4 * walks[1])
    assert audit_x([fold(list(blocks))], has_trials=False).p_timing <= 0.05


@pytest.mark.parametrize(("size", "verdict"), [(0.04, "none"), (0.4, "timing")])
def test_a_verdict_needs_a_size_as_well_as_a_p(size, verdict):
    rng = np.random.default_rng(0)
    trials = [trial(i, bump(200), size * bump(200) + rng.normal(0, 0.35, 200)) for i in range(100)]
    row = audit_x([fold(trials)])
    assert row.p_timing < 0.01
    assert row.r == pytest.approx(size / np.hypot(size, 1), abs=0.015)
    assert row.verdict == verdict


def test_a_faint_match_between_trials_is_not_knowing_the_trial():
    rng = np.random.default_rng(0)
    residuals, noise = rng.normal(0, 0.1, (2, 200, 100))
    trials = [
        trial(i, bump(100) + residuals[i], bump(100) + 0.05 * residuals[i] + noise[i])
        for i in range(200)
    ]
    row = audit_x([fold(trials)])
    assert row.p_trial < 0.01
    assert row.verdict == "timing"


@pytest.fixture(scope="module")
def calibrate(real_data):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[2] / "experiments")
        experiment = importlib.import_module("audit_calibration")
    background = experiment.read_background(real_data / "eegmmidb")
    return lambda scenario, *how: experiment.audit_draws(
        background, experiment.Scenario(*scenario), *how
    )


@pytest.mark.parametrize("split", ["holdout", "kfold"])
@pytest.mark.parametrize(
    ("scenario", "verdict", "n_draws"),
    [
        (("one reach", "nothing"), "none", 25),
        (("one reach", "waveform", 1), "timing", 15),
        (("two sides", "kind", 1), "condition", 5),
        (("one reach", "trajectory", 0.3), "trial_specific", 5),
        (("free", "trajectory", 0.3), "tracking", 5),
    ],
)
def test_verdicts_on_real_eeg_match_what_was_planted(calibrate, split, scenario, verdict, n_draws):
    rows = calibrate(scenario, split, n_draws)
    assert rows[rows.verdict != verdict].draw.nunique() <= stats.binom.ppf(0.95, n_draws, 0.05)


def test_folds_that_train_on_each_other_do_not_inflate_the_timing_test():
    """A linear fit to white noise, on ten folds."""
    rng, p = np.random.default_rng(0), []
    for _ in range(200):
        x, y = rng.normal(size=(20, 30, 15)), rng.normal(size=(20, 30))
        folds = []
        for test in np.split(np.arange(20), 10):
            train = np.setdiff1d(np.arange(20), test)
            weights = np.einsum("nt,ntf->f", y[train], x[train])
            folds.append(fold([trial(i, y[i], x[i] @ weights) for i in test]))
        p.append(audit_x(folds, has_trials=False).p_timing)
    assert np.sum(np.array(p) <= 0.05) <= stats.binom.ppf(0.95, 200, 0.05)
