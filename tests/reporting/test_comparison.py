import csv
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from premov.errors import PremovError
from premov.evaluation.across_runs.bootstrap import resample, trial_sums
from premov.evaluation.across_runs.comparison import compare
from premov.evaluation.metrics import regression_scores
from premov.reporting.comparison_report import write_comparison
from premov.reporting.comparison_tables import comparison_tables
from premov.reporting.terminal import print_comparison


def compared(*runs, **options):
    return compare([run.path for run in runs], **options)


def r_of(run):
    return np.corrcoef(run.table("predictions")[["x", "x_pred"]].T)[0, 1]


def test_subjects_are_the_unit_and_seeds_are_averaged_first(make_run):
    runs = [
        [[make_run(model, f"s{s}", noise=noise, seed=2 * s + k) for k in (0, 1)] for s in range(4)]
        for model, noise in (("mlr", 1), ("ridge", 0.9), ("net", 1.2))
    ]
    mlr, ridge, net = np.vectorize(r_of)(runs).mean(axis=2)
    comparison = compared(*np.ravel(runs))
    summary, rows = comparison.summary.set_index("model"), comparison.differences.set_index("model")
    assert comparison.settings == ()
    assert list(summary.loc["mlr", ["mean", "spread"]]) == pytest.approx(
        [mlr.mean(), stats.sem(mlr) * 2]
    )
    expected = stats.ttest_rel(ridge, mlr)
    assert list(rows.loc["ridge", ["ci_low", "ci_high", "p", "n"]]) == pytest.approx(
        [*expected.confidence_interval(), expected.pvalue, 4]
    )
    smallest = min(expected.pvalue, stats.ttest_rel(net, mlr).pvalue)
    assert rows.p_holm.min() == pytest.approx(2 * smallest)


def test_one_subject_resamples_trials_in_pairs_and_says_so(make_run):
    runs = make_run("mlr", noise=1), make_run("ridge", noise=0.8)
    a, b = (run.table("predictions")[["x", "x_pred"]].to_numpy().reshape(20, 30, 2) for run in runs)

    def difference(trials):
        return np.subtract(*(np.corrcoef(v[trials].reshape(-1, 2).T)[0, 1] for v in (b, a)))

    error = stats.bootstrap(
        [np.arange(20)], difference, n_resamples=2000, random_state=0
    ).standard_error
    comparison = compared(*runs)
    row = comparison.differences.iloc[0]
    assert (row.unit, row.n, row.difference) == ("trials", 20, pytest.approx(difference(slice(20))))
    assert row.ci_high - row.difference == pytest.approx(stats.t.ppf(0.975, 19) * error, rel=0.1)
    assert "trials are resampled" in comparison_tables(comparison)[1].caption


@pytest.mark.parametrize("metric", ["r", "r_trial", "r2", "rmse", "amplitude_ratio"])
def test_resamples_centre_on_the_metric(make_run, metric):
    rows = make_run(noise=0.7).table("predictions")
    values = rows[["x", "x_pred"]].to_numpy().reshape(20, 30, 2)
    trials = [SimpleNamespace(true=v[:, :1], predicted=v[:, 1:]) for v in values]
    expected = regression_scores(trials, 0)[metric]
    assert resample([trial_sums(rows, "x")], metric).mean() == pytest.approx(expected, abs=0.005)


def test_a_difference_that_is_only_rounding_is_no_evidence(make_run):
    runs = [make_run(), make_run(model="ridge", noise=1 + 1e-7)]
    (row,) = compare([run.path for run in runs]).differences.itertuples()
    assert (row.difference, row.p) == (0, 1)


def test_the_best_is_picked_on_validation_even_where_the_test_disagrees(make_run):
    runs = make_run(lag_ms=150, noise=3, val=0.9), make_run(lag_ms=50, noise=0.1, val=0.2)
    for metric, lag in (("r", "150"), ("rmse", "50")):
        summary = compared(*runs, metric=metric).summary
        assert list(summary[summary.best]["window.lag_ms"]) == [lag]


def test_the_grid_is_lag_by_model_and_each_lag_meets_its_own_baseline(make_run):
    runs = {
        (model, lag): make_run(model, lag_ms=lag, noise=lag / 100 + len(model))
        for model in ("ridge", "mlr")
        for lag in (150, 50)
    }
    comparison = compared(*runs.values())
    table = comparison_tables(comparison)[0]
    assert table.header == ["Target", "Lag (ms)", "mLR", "ridge"]
    assert [row[1] for row in table.rows] == ["50", "150"]
    assert table.rows[1][3].startswith(f"{r_of(runs['ridge', 150]):.3f} ± ")
    expected = [r_of(runs["ridge", lag]) - r_of(runs["mlr", lag]) for lag in (50, 150)]
    assert list(comparison.differences.difference) == pytest.approx(expected)


def test_runs_that_failed_or_saw_other_test_data_are_named(make_run):
    odd = [
        make_run("ridge", trials=range(5, 25)),
        make_run("ridge", config={"target": "velocity"}),
        make_run("net", status="failed", error="out of memory"),
        make_run("net", status="running"),
        make_run("net"),
    ]
    (odd[-1].path / "predictions.csv").unlink()
    comparison = compared(make_run(), *odd)
    assert comparison.differences.empty
    reasons = ["cannot be paired"] * 2 + ["out of memory", "interrupted", "predictions.csv"]
    for run, reason in zip(odd, reasons, strict=True):
        assert any(n.startswith(f"{run.path} ") and reason in n for n in comparison.notes)


@pytest.mark.parametrize(
    ("options", "remedy"), [({"metric": "f1"}, "r, r2, rmse"), ({"baseline": "lda"}, "to mlr")]
)
def test_an_unknown_choice_lists_the_known_ones(make_run, options, remedy):
    with pytest.raises(PremovError, match=remedy):
        compared(make_run(), **options)


def test_classifiers_compare_on_balanced_accuracy(make_run):
    def classifier(model, predicted, score):
        keys = {"subject": "s1", "fold": "0"}
        results = keys | {"split": ["test"], "target": "a-b", "metric": "balanced_accuracy"}
        rows = keys | {"recording": "r", "trial": range(100), "label": list("a" * 80 + "b" * 20)}
        tables = {"results": results | {"value": score}}
        tables["predictions"] = rows | {"label_pred": list(predicted)}
        return make_run(model, tables=tables, classes=["a", "b"])

    runs = classifier("lda", "a" * 100, 0.5), classifier("net", "a" * 90 + "b" * 10, 0.75)
    comparison = compared(*runs, baseline="lda")
    assert comparison.differences.difference[0] == 0.25
    # Only the recall of b varies: half of a binomial's error at p = 0.5 and n = 20.
    assert list(comparison.summary.spread) == pytest.approx([0, np.sqrt(0.25 / 20) / 2], rel=0.1)


@pytest.mark.parametrize(
    ("name", "in_markdown", "in_latex"),
    [
        ("<b>x</b>", "&lt;b&gt;x&lt;/b&gt;", r"\textless{}b\textgreater{}x"),
        ("=1+1", "=1+1", "=1+1"),
        ("a_b%|$\\x$", r"a\_b%\|\$\\x\$", r"a\_b\%\textbar{}\$\textbackslash{}x\$"),
    ],
)
def test_names_stay_text_in_every_format(make_run, tmp_path, name, in_markdown, in_latex):
    runs = [make_run(model, subject=name, target=name) for model in ("mlr", name)]
    write_comparison(compared(*runs), tmp_path / "out")
    text = {f.name: f.read_text(encoding="utf-8") for f in (tmp_path / "out").glob("*.*")}
    assert f"| {in_markdown} |" in text["tables.md"]
    assert f"\n{in_latex}" in text["tables.tex"]
    assert "<b>" not in text["report.html"]
    for file in ("scores.csv", "summary.csv", "differences.csv"):
        assert not any(c.startswith("=") for row in csv.reader(text[file].split("\n")) for c in row)
    assert pd.read_csv(tmp_path / "out/scores.csv").subject[0].lstrip("'") == name


def test_only_settings_that_act_tell_runs_apart(make_run):
    curves = {"curves": {"subject": ["s1"], "fold": "0", "epoch": 0}}
    runs = [
        make_run("mlr", config={"trainer": {"name": "fast"}}),
        make_run("mlr", config={"trainer": {"name": "paper"}, "cache": False}),
        make_run(config={"model": {"name": "net", "width": 8}}, tables=curves),
        make_run(config={"model": {"name": "net", "width": 16, "depth": 2}}, tables=curves),
    ]
    assert compared(*runs[:3]).settings == ()
    assert compared(*runs).settings == ("model.depth", "model.width")


def hand(time_s):
    return 500 + np.sin(7 * time_s)


def rough_hand(time_s):
    return hand(time_s) + 0.05 * np.sin(60 * time_s)


@pytest.mark.parametrize("sfreq", [100, 50, 128, 99.7])
def test_runs_pair_by_their_measured_values_whatever_the_recipe_and_rate(make_run, sfreq):
    mlr, other = make_run(truth=hand), {"preprocess": {"name": "other", "target_lowpass_hz": 9}}
    same = compared(mlr, make_run("ridge", truth=hand, sfreq=sfreq, config=other))
    assert (len(same.differences), list(same.summary.truth), same.notes) == (1, [1, 1], ())
    rough = compared(mlr, make_run("ridge", truth=rough_hand, sfreq=sfreq, config=other))
    assert rough.differences.empty
    assert "values differ by" in rough.notes[-1]
    assert "preprocess.target_lowpass_hz is 9, not 2" in rough.notes[-1]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"truth": lambda t: hand(t) + 0.001 * np.sin(60 * t)}, "differ by 0.1"),
        ({"truth": lambda t: np.where(t % 1 < 0.1, np.nan, hand(t))}, "other stretches"),
        ({"truth": lambda t: np.where(t % 1 < 0.2, np.nan, hand(t)), "sfreq": 50}, "stretches"),
        ({"units": ["cm"]}, "in cm, not mm"),
        ({"trials": range(5, 25)}, "(20 and 20, with 15 in common)"),
        ({"config": {"data": {"name": "bids"}}}, "data is bids, not files"),
        ({"subject": "s2"}, "no comparable mlr run has x of subject s2"),
    ],
)
def test_an_unpaired_run_is_told_why(make_run, changes, reason):
    comparison = compared(make_run(truth=hand), make_run("ridge", **{"truth": hand} | changes))
    assert comparison.differences.empty
    assert reason in comparison.notes[-1]


def test_no_best_is_chosen_across_ground_truths_and_the_table_marks_them(make_run, capsys):
    runs = [make_run("mlr", truth=rough_hand, val=0.3), make_run("net", truth=hand, val=0.9)]
    assert not compared(*runs).summary.best.any()
    comparison = compared(*runs, make_run("ridge", truth=rough_hand, val=0.4))
    assert list(comparison.summary.query("best").model) == ["ridge"]
    print_comparison(comparison)
    assert capsys.readouterr().out.startswith("Best on validation among runs on ground truth 1")
    table = comparison_tables(comparison)[0]
    assert [cell[-16:] for cell in table.rows[0][1:]] == [f"(ground truth {n})" for n in (1, 2, 1)]
    assert "different ground truth" in table.caption and "cannot be compared" in table.caption


@pytest.mark.parametrize(
    "changes", [{"truth": rough_hand}, {"config": {"data_files": {"s1": "b"}}}]
)
def test_runs_before_and_after_a_change_of_data_are_not_pooled(make_run, changes):
    before = {"truth": hand, "config": {"data_files": {"s1": "a"}}}
    runs = make_run(**before), make_run(**before, seed=1), make_run(**before | changes, noise=0.1)
    comparison = compared(*runs)
    assert list(comparison.scores.data_version) == ["1", "1", "2"]
    assert comparison.summary["mean"][1] == pytest.approx(r_of(runs[2]))
    assert not comparison.summary.best.any()
    assert f"2 is {runs[2].path}" in comparison.notes[0]


def test_cautions_and_verdicts_reach_every_output_in_words(make_run, tmp_path, capsys):
    audits = [("timing", ""), ("condition", "future"), ("condition", "eyes future")]
    runs = [
        make_run("ridge", f"s{i}", audit={"verdict": verdict, "cautions": cautions})
        for i, (verdict, cautions) in enumerate(audits)
    ]
    clean = make_run("mlr", "s0", audit={"verdict": "tracking", "cautions": ""})
    comparison = compared(clean, *runs)
    assert list(comparison.scores.cautions) == ["", "", "future", "eyes future"]
    assert list(comparison.summary.cautions) == ["", "eyes future"]
    scores, *_, verdicts = comparison_tables(comparison)
    assert scores.rows[0][2].endswith(" (eyes, future)")
    assert verdicts.rows == [
        ["x", "tracking in 1 of 1", "condition in 2 of 3, timing in 1 of 3; caution: eyes, future"]
    ]
    assert comparison.notes[0].endswith(f"holds for ridge in {runs[2].path} (x of subject s2).")
    write_comparison(comparison, tmp_path / "out")
    print_comparison(comparison)
    html, markdown, latex = (
        (tmp_path / "out" / name).read_text("utf-8")
        for name in ("report.html", "tables.md", "tables.tex")
    )
    printed = "".join(line for line in latex.splitlines() if not line.startswith("%"))
    for text in (capsys.readouterr().out, html.partition("<details")[0], markdown, printed):
        assert "from eye movements" in text
        assert "when the filters read no future sample" in text
        assert "older audit" not in text


def test_an_older_audits_verdict_is_not_passed_off_as_todays(make_run):
    older = make_run(audit={"verdict": "trial_specific"})
    newer = make_run(seed=1, audit={"verdict": "trial_specific", "cautions": ""})
    comparison = compared(older, newer)
    (note,) = comparison.notes
    assert f"judged {older.path}. It could not tell condition from trial_specific" in note
    cell = comparison_tables(comparison)[-1].rows[0][1]
    assert cell == "trial_specific in 1 of 2, trial_specific in 1 of 2 (older audit)"


def test_a_run_without_checks_differs_by_that_key_and_not_by_its_data(make_run):
    unchecked = {"data": {"name": "files", "subjects": ["s1"], "checks": False}}
    comparison = compared(make_run(), make_run(config=unchecked, truth=np.sin))
    assert sorted(comparison.scores["data.checks"]) == ["false", "true"]
    assert "data_version" not in comparison.scores
