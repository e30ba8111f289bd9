import runpy
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from premov.evaluation.audit import audit
from premov.evaluation.folds import Decoded, DecodedFold
from premov.evaluation.statistics import holm, paired_t


def trial(number, true, predicted, run="1"):
    true, predicted = (np.reshape(v, (len(v), -1)) for v in (true, predicted))
    return Decoded("s", run, run, number, np.arange(len(true)) / 100, true, predicted)


def fold(trials, learned_from=None):
    return DecodedFold("0", tuple(learned_from or [t.true for t in trials]), (), tuple(trials))


def audit_x(folds, has_trials=True):
    return audit(folds, ["x"], has_trials=has_trials, seed=0)[0].iloc[0]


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
    assert row.verdict == "timing"
    assert np.isnan([row.p_trial, row.template_r, row.residual_r]).all()
    assert "no trials" in row.note


def test_a_constant_target_is_explained_and_the_others_are_corrected_without_it():
    trials = [
        trial(t.trial, np.c_[t.true, 0 * t.true + 0.1], np.c_[t.predicted, t.predicted])
        for t in reaches(lambda true: true)
    ]
    table, nulls = audit([fold(trials)], ["x", "y"], has_trials=True, seed=0)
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


@pytest.fixture(scope="module")
def calibrate(real_data):
    script = Path(__file__).parents[2] / "experiments" / "audit_calibration.py"
    experiment = SimpleNamespace(**runpy.run_path(str(script)))
    background = experiment.read_background(real_data / "eegmmidb")
    return lambda *scenario: experiment.audit_draws(background, *scenario)


@pytest.mark.parametrize("split", ["holdout", "kfold"])
@pytest.mark.parametrize(
    ("planted", "gain", "verdict", "n_draws"),
    [
        ("nothing", 0, "none", 25),
        ("waveform", 1, "timing", 15),
        ("own trajectory", 0.3, "trial_specific", 5),
    ],
)
def test_verdicts_on_real_eeg_match_what_was_planted(
    calibrate, split, planted, gain, verdict, n_draws
):
    rows = calibrate(planted, gain, split, n_draws)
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
