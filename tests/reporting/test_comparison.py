import csv

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from premov.errors import PremovError
from premov.evaluation.comparison import compare
from premov.evaluation.folds import Decoded
from premov.evaluation.metrics import regression_scores
from premov.evaluation.resampling import resample, trial_sums
from premov.reporting.comparison_report import write_comparison
from premov.reporting.comparison_tables import comparison_tables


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

    error = stats.bootstrap([np.arange(20)], difference, n_resamples=2000, rng=0).standard_error
    comparison = compared(*runs)
    row = comparison.differences.iloc[0]
    assert (row.unit, row.n, row.difference) == ("trials", 20, pytest.approx(difference(slice(20))))
    assert row.ci_high - row.difference == pytest.approx(stats.t.ppf(0.975, 19) * error, rel=0.1)
    assert "trials are resampled" in comparison_tables(comparison)[1].caption


@pytest.mark.parametrize("metric", ["r", "r_trial", "r2", "rmse", "amplitude_ratio"])
def test_resamples_centre_on_the_metric(make_run, metric):
    rows = make_run(noise=0.7).table("predictions")
    values = rows[["x", "x_pred"]].to_numpy().reshape(20, 30, 2)
    trials = [Decoded("s", "r", "r", 0, np.arange(30), v[:, :1], v[:, 1:]) for v in values]
    expected = regression_scores(trials, 0)[metric]
    assert resample([trial_sums(rows, "x")], metric).mean() == pytest.approx(expected, abs=0.005)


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
    assert table.header == ["target", "window.lag_ms", "mlr", "ridge"]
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
