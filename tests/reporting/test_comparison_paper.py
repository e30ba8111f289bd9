"""The paper's table, the names of its columns, and the learning curve."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from premov.evaluation.across_runs.comparison import compare
from premov.reporting.comparison_paper import paper_table, studies, target_tables
from premov.reporting.comparison_report import write_comparison
from premov.reporting.comparison_tables import comparison_tables
from premov.reporting.terminal import comparison_warnings
from premov.reporting.text_tables import Table, latex, page_wide

CURVES = {"curves": {"subject": ["s1"], "fold": "0", "epoch": 0}}


def compared(*runs, **options):
    return compare([run.path for run in runs], **options)


def paper(comparison):
    return [paper_table(comparison, study) for study in studies(comparison)]


@pytest.fixture
def scored(make_run):
    """A run whose test scores are given, by target."""

    def make(model, subject, scores, metric="r", **options):
        keys = {"subject": subject, "fold": "0"}
        results = keys | {"split": "test", "target": list(scores), "metric": metric}
        predictions = keys | {"recording": "r", "trial": np.repeat(range(10), 5)}
        predictions["time_s"] = np.arange(50) / 100
        for target in scores:
            predictions |= {target: np.sin(range(50)), f"{target}_pred": np.cos(range(50))}
        test = pd.DataFrame(results | {"value": [*scores.values()]})
        tables = {"results": pd.concat([test, test.assign(split="val")])}
        tables["predictions"] = predictions
        options = {"targets": list(scores), "units": ["mm"] * len(scores)} | options
        return make_run(model, subject, tables=tables, **options)

    return make


def test_the_table_averages_targets_then_seeds_and_tests_across_subjects(scored):
    r = np.random.default_rng(0).uniform(0.2, 0.6, (3, 3, 2, 2))  # model, subject, seed, target
    r[1] += 0.3
    models = {"mlr": 250, "net": 100, "ridge": 400}
    comparison = compared(*(
        scored(model, f"s{p}", dict(zip("xy", r[m, p, k], strict=True)), seed=k, lag_ms=lag_ms)
        for m, (model, lag_ms) in enumerate(models.items())
        for p, k in np.ndindex(3, 2)
    ))  # fmt: skip
    (table,) = paper(comparison)
    assert table.header == ["Subject", "mLR", "net", "ridge"]
    rows, by_subject = {name: cells for name, *cells in table.rows}, r.mean(axis=(2, 3))
    assert rows["s2"][1] == f"{by_subject[1, 2]:.3f} ± {r[1, 2].mean(1).std(ddof=1):.3f}"
    assert rows["Mean"] == [f"{mean:.3f}" for mean in by_subject.mean(1)]
    assert rows["SD across subjects"] == [f"{sd:.3f}" for sd in by_subject.std(1, ddof=1)]
    assert rows["SD across seeds"] == [f"{sd:.3f}" for sd in r.mean(axis=(1, 3)).std(1, ddof=1)]
    tests = [stats.ttest_rel(by_subject[m], by_subject[0]) for m in (1, 2)]
    assert rows["95% CI"][2] == "[{:.3f}, {:.3f}]".format(*tests[1].confidence_interval())
    assert comparison.overall.p_holm.min() == pytest.approx(2 * min(t.pvalue for t in tests))
    assert list(comparison.scores.seed[:6]) == [0, 1] * 3
    for words in (
        *("Pearson", "position (x, y)", "recorded EEG of 3 subjects", "the last 20%", "2 random"),
        *("± is the standard deviation (SD) across seeds", "paired t test", "Holm", "window"),
    ):
        assert words in table.caption
    assert all(all(row) for row in comparison_tables(comparison)[0].rows)  # no staircase


def test_an_undefined_score_does_not_flatter_its_model(scored):
    mlr = scored("mlr", "s1", {"x": 0.6, "y": 0.2, "z": np.nan})
    net = scored("net", "s1", {"x": 0.6, "y": np.nan, "z": np.nan})
    (table,) = paper(compared(mlr, net))
    assert table.title.endswith("mean of x, y")
    assert table.rows[0] == ["s1", "0.400", "n/a"]


def test_errors_in_other_units_are_not_averaged(scored):
    run = scored("mlr", "s1", {"x": 1, "y": 3, "vx": 50}, "rmse", units=["mm", "mm", "mm/s"])
    tables = paper(compared(run, metric="rmse"))
    assert [table.rows[0][1] for table in tables] == ["2", "50"]
    assert "(vx; in mm/s)" in tables[1].caption


def test_scores_on_other_test_data_get_a_table_of_their_own(make_run):
    kfold = {"split": {"name": "kfold", "n_folds": 5}}
    first, second = paper(compared(make_run(), make_run("net", trials=range(9), config=kfold)))
    assert (first.header, second.header) == (["Subject", "mLR"], ["Subject", "net"])
    assert "5-fold" in second.caption and "5-fold" not in first.caption


def test_a_column_is_named_by_its_network_and_what_varies_within_it(make_run):
    def custom(module, lag_ms=250, **config):
        config["model"] = {"name": "custom", "module": module}
        return make_run(lag_ms=lag_ms, config=config, tables=CURVES)

    stored = {"name": "old/run", "content": "abc"}
    runs = {
        "ridge": make_run("ridge", lag_ms=100),
        "Small": custom("nets.Small", lag_ms=500),
        "Small, ensemble of 3": custom("nets.Small", lag_ms=500, ensemble=3),
        "Wide, 150 ms window": custom("nets.Wide", lag_ms=150),
        "Wide, 350 ms window": custom("nets.Wide", lag_ms=350),
        "Net, module=a.Net": custom("a.Net"),
        "Net, module=b.Net": custom("b.Net"),
        "pretrained ridge": make_run("ridge", config={"source": stored}),
        "adapted ridge": make_run("ridge", config={"adapted_from": stored}),
    }
    comparison = compared(*runs.values(), baseline="Small")
    named = dict(zip(comparison.scores.label, comparison.scores.run, strict=True))
    assert named == {label: str(run.path) for label, run in runs.items()}
    assert set(comparison.overall.dropna(subset="p").label) == set(runs) - {"Small"}
    ridges = compared(runs["ridge"], runs["adapted ridge"], baseline="ridge").differences
    assert ridges[["label", "baseline_label"]].to_numpy().tolist() == [["adapted ridge", "ridge"]]


def test_a_network_that_was_edited_between_pooled_runs_is_noticed(make_run):
    runs = [make_run(seed=k, config={"network_code": {"a.Net": f"v{k}"}}) for k in (0, 1)]
    assert "code of mlr changed" in compared(*runs).notes[0]


@pytest.mark.parametrize("word", ["muscle", "unheard"])
def test_any_caution_reaches_the_table_its_caption_and_the_terminal(make_run, word):
    audits = ({"verdict": "timing", "cautions": cautions} for cautions in (word, ""))
    comparison = compared(*(make_run(subject=f"s{i}", audit=a) for i, a in enumerate(audits)))
    (table,), (warning,) = paper(comparison), comparison_warnings(comparison)
    assert table.rows[-1] == ["Caution", f"{word} in 1 of 2"]
    assert warning.startswith(f"Caution ({word})") and table.caption.endswith(warning)


def test_an_audit_without_cautions_gets_them_from_its_controls(make_run):
    audit = {"verdict": "timing", "r": 0.6, "linear_r": 0.6, "eye_r": 0.7}
    assert list(compared(make_run(audit=audit)).overall.cautions) == ["eyes"]


def test_a_sweep_over_minutes_gives_a_curve_and_leaves_none_behind(scored, tmp_path):
    def run(model, subject, minutes, r):
        split = {"name": "holdout", "test_fraction": 0.2, "by": "trial", "train_minutes": minutes}
        return scored(model, subject, {"x": r}, config={"split": split})

    planted = {10: 0.3, None: 0.4, 2: 0.1}
    runs = [
        run(model, f"s{p}", minutes, r + gain * p)
        for model, gain in (("mlr", 0.02), ("a<b", 0.1))
        for minutes, r in planted.items()
        for p in (1, 3)
    ]
    comparison = compared(*runs)
    write_comparison(comparison, tmp_path)
    curve = pd.read_csv(tmp_path / "learning_curve.csv").query("line == 'a<b'")
    assert list(curve.minutes) == [2, 10, np.inf]
    assert list(curve["mean"]) == pytest.approx([0.3, 0.5, 0.6])
    assert list(curve.spread) == pytest.approx([0.2 / np.sqrt(2)] * 3)
    assert list(comparison.differences.baseline_label) == [
        *("mlr, 2 min", "mlr, 10 min", "mlr, all data")
    ]
    assert comparison.notes == ()
    svg = ElementTree.parse(tmp_path / "figures/learning_curve.svg")
    assert {"a<b", "mLR", "2", "10", "all"} <= {text.text for text in svg.findall(".//{*}text")}
    assert b"CreationDate" not in (tmp_path / "figures/learning_curve.pdf").read_bytes()

    (note,) = compared(*runs[:6], run("mlr", "s1", 99, 0.4 + 0.02)).notes[-1:]
    assert "split.train_minutes=99 scores exactly as more minutes do" in note
    write_comparison(compared(runs[0]), tmp_path)
    assert not list(tmp_path.rglob("learning_curve.*"))


def test_a_table_that_exceeds_the_page_keeps_every_cell_and_one_number():
    rows = [[f"s{i}", *(f"{i}.{j} ± 0.012" for j in range(9))] for i in range(50)]
    text = latex(Table("Title", ["Subject", *"abcdefghi"], rows, "Caption."))
    assert all(text.count(f" {cell[:-8]} $") == 1 for row in rows for cell in row[1:])
    assert text.count(r"\begin{table}") == text.count(r"\addtocounter{table}{-1}") + 1 > 2


def test_the_papers_table_is_subjects_by_lag_by_model_for_each_axis(scored, tmp_path):
    models, lags = ("mlr", "premovnet_mlp", "premovnet_cnn_lstm"), (50, 150)
    r = np.random.default_rng(0).uniform(0.2, 0.6, (2, 2, 2, 3))  # target, subject, lag, model
    comparison = compared(*(
        scored(models[m], f"s{s}", dict(zip("xy", r[:, s, k, m], strict=True)), lag_ms=lags[k])
        for s, k, m in np.ndindex(2, 2, 3)
    ))  # fmt: skip
    tables = target_tables(comparison, *studies(comparison))
    for table, target, planted in zip(tables, "xy", r, strict=True):
        assert table.header == ["Subject", "Lag (ms)", "mLR", "PreMovNet-I", "PreMovNet-II"]
        assert table.rows == [
            [name, str(lag), *(f"{value:.3f}" for value in values)]
            for name, by_lag in zip(("s0", "s1", "Mean"), [*planted, planted.mean(0)], strict=True)
            for lag, values in zip(lags, by_lag, strict=True)
        ]
        assert f"position ({target})" in table.caption
    write_comparison(comparison, tmp_path)
    for file in ("report.html", "paper.tex", "tables.md", "tables.tex"):
        assert "y, by subject, lag and model" in (tmp_path / file).read_text("utf-8")
    texts = {text.text for text in ElementTree.parse(tmp_path / "figures/scores.svg").iter()}
    assert {"Lag (ms)", "mLR", "PreMovNet-II"} <= texts
    stored = pd.read_csv(tmp_path / "overall.csv").iloc[2]
    assert list(stored[["model", "window.lag_ms", "label"]]) == [
        *("premovnet_cnn_lstm", 50, "premovnet_cnn_lstm, 50 ms window")
    ]


def test_models_at_one_lag_each_get_no_column_of_lags(scored):
    runs = [
        scored("mlr", "s1", {"x": 0.1, "y": 0.2}),
        scored("net", "s1", {"x": 0.3, "y": 0.4}, lag_ms=50),
    ]
    comparison = compared(*runs)
    _, table = target_tables(comparison, *studies(comparison))
    assert [table.header, *table.rows] == [["Subject", "mLR", "net"], ["s1", "0.200", "0.400"]]
    assert "also differ in the lag window" in table.caption


def test_a_table_wider_than_the_html_page_is_split_and_keeps_every_cell():
    header, row = (
        ["Subject", *(f"m{i}" for i in range(40))],
        ["s1", *(f"0.{i:03}" for i in range(40))],
    )
    parts = page_wide(Table("Title", header, [row], "Caption."))
    assert all(part.rows[0][0] == "s1" and len("  ".join(part.rows[0])) < 120 for part in parts)
    assert [cell for part in parts for cell in part.rows[0][1:]] == row[1:]
    assert [name for part in parts for name in part.header[1:]] == header[1:]
