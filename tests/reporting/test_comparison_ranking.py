"""The winner that opens the report and the terminal, and both at any number of settings."""

from itertools import combinations

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy import stats

from premov.evaluation.across_runs.comparison import compare
from premov.reporting.comparison_figures import scores_figure
from premov.reporting.comparison_paper import studies
from premov.reporting.comparison_ranking import ranked
from premov.reporting.comparison_report import write_comparison
from premov.reporting.terminal import print_comparison, print_run

TIMING = {"verdict": "timing", "cautions": ""}


def printed(runs, capsys, **options):
    print_comparison(compare([run.path for run in runs], **options))
    return capsys.readouterr().out


def score(run):
    return run.table("results").query("split == 'test' and metric == 'r'")["value"].item()


@pytest.mark.parametrize(
    ("noises", "metric", "outcome"),
    [
        ((0.5, 0.52, 0.48), "r", "is better than mLR"),
        ((0.5, 0.52, 0.48), "rmse", "is better than mLR"),
        ((0.5, 1.2, 1.0), "r", "is not significantly better than mLR"),
        ((0.9, 1.5, 1.0), "r", "is no better than mLR"),
        ((2.0, 2.1, 1.9), "r", "is worse than mLR"),
    ],
)
def test_the_winner_on_validation_is_judged_on_test_data(make_run, capsys, noises, metric, outcome):
    val = 0.9 if metric == "r" else 0.1
    runs = [make_run("mlr", f"s{i}") for i in range(3)]
    runs += [make_run("premovnet_mlp", f"s{i}", noise=n, val=val) for i, n in enumerate(noises)]
    first, second, *_ = printed(runs, capsys, metric=metric).splitlines()
    assert first.startswith(f"Best on validation: PreMovNet-I (validation {metric} {val}")
    assert outcome in second


def test_the_report_opens_with_the_winner_and_one_figure(make_run, tmp_path):
    options = {"audit": TIMING, "simulated": True}
    mlr = [make_run("mlr", f"s{i}", **options) for i in range(3)]
    net = [make_run("net", f"s{i}", noise=0.5 + i / 5, val=0.9, **options) for i in range(3)]
    failed = make_run("ridge", status="failed", error="out of memory")
    write_comparison(compare([run.path for run in (*mlr, *net, failed)]), tmp_path / "out")
    opening, _, rest = (tmp_path / "out/report.html").read_text("utf-8").partition("<details")
    ours, theirs = ([score(run) for run in runs] for runs in (net, mlr))
    for words in (
        f"net (validation r 0.900, test {sum(ours) / 3:.3f}; simulated data)",
        f"mLR ({sum(theirs) / 3:.3f})",
        f"Paired t test over 3 subjects: p = {stats.ttest_rel(ours, theirs).pvalue:.3f}.",
        "Audit: timing in 3 of 3.",
    ):
        assert words in opening
    assert (opening.count("<img"), opening.count("<table")) == (1, 0)
    assert "out of memory" in rest


def test_a_winning_baseline_a_missing_one_and_its_better_setting_are_named(make_run, capsys):
    mlr, net = make_run(val=0.6), make_run("net", val=0.7)
    assert "No other model beats mLR" in printed([mlr, make_run("ridge")], capsys)
    assert "not tested against mLR" in printed([net, make_run("ridge")], capsys)
    longer = make_run(lag_ms=350, val=0.65)
    words = f"own best on validation is mLR, 350 ms window (test {score(longer):.3f})"
    assert words in printed([mlr, net, longer], capsys)


def test_many_settings_leave_the_terminal_short_the_figure_legible_and_no_model_out(
    make_run, capsys
):
    runs = [make_run(val=0.01, noise=0.1, audit=TIMING)]  # the best test score does not rank it
    for i in range(30):
        model = {"name": "net", "a_setting_with_a_long_name": i, "another_with_a_long_name": -i}
        runs.append(make_run(config={"model": model}, val=0.3 + i / 100, audit=TIMING))
    text = printed(runs, capsys)
    rows = [line for line in text.splitlines() if "timing 1/1" in line]
    assert len(rows) == 10 and "0.590" in rows[0] and rows[-1].split()[0] == "mLR"
    assert max(map(len, text.splitlines())) <= 100
    assert "The report ranks 21 more." in text

    comparison = compare([run.path for run in runs])
    figure, caption = scores_figure(comparison, [ranked(comparison, *studies(comparison))])
    FigureCanvasAgg(figure).draw()
    labels = figure.axes[0].get_yticklabels()
    boxes = [label.get_window_extent() for label in labels]
    assert labels[-1].get_text() == "mLR" and "20 of 31 settings" in caption
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert min(box.x0 for box in boxes) >= 0


def test_a_run_of_many_subjects_still_prints_a_verdict_and_its_cautions(make_run, capsys):
    subjects = [f"s{i}" for i in range(21)]
    keys = {"subject": subjects, "target": "x"}
    results = keys | {"fold": "0", "split": "test", "metric": "r", "value": 0.5}
    audit = keys | {"verdict": ["none"] + ["timing"] * 20, "cautions": ["seen"] + [""] * 20}
    audit |= dict.fromkeys(("r", "template_r", "residual_r", "p_timing", "p_trial"), 0.5)
    print_run(
        make_run(tables={"results": results, "audit": audit | {"has_trials": True, "note": ""}})
    )
    (row,) = (line for line in capsys.readouterr().out.splitlines() if "(mean)" in line)
    assert row.split()[-3:] == ["timing", "20/21", "seen"]
