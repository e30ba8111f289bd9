"""Runs with rest and a device's flags, written by hand with planted scores and events."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import pearsonr

from premov.errors import PremovError
from premov.evaluation.across_runs.bootstrap import resample, trial_sums
from premov.evaluation.across_runs.comparison import compare
from premov.reporting import run_figures
from premov.reporting.comparison_report import write_comparison
from premov.reporting.methods import methods_paragraph
from premov.reporting.report import write_run_report
from premov.reporting.run_cautions import cautions
from premov.reporting.run_figures import continuous_figure
from premov.reporting.run_summary import rest_tables
from premov.reporting.terminal import print_run

SFREQ = 10
SCORES = {"r": 0.8, "r_in_trials": 0.4, "rmse_rest": 1.5, "speed_rest": 6.25, "path_ratio": 1.2}
NO_REST = {"r_in_trials": 0.801, "rmse_rest": np.nan, "speed_rest": np.nan}
EVENTS = [
    *[("tested", 0, 200, None), ("not_valid", 50, 5, None), ("rest", 0, 120, None)],
    *[("false_start", t, 1, None) for t in (1, 11, 21)],
    *[("movement", 3, 4, delay_s) for delay_s in (0.1, 0.2, 0.9, None)],
    ("missed", 43, 4, None),
]
AUDIT = {"verdict": "timing", "residual_r": 0.0, "r": 0.4, "note": "", "cautions": ""}


def predictions(trials=range(20), fold="0", subject="s1", **columns):
    """Trials of 10 s, of which 3 to 7 s are the movement and the others rest."""
    rows = np.concatenate([100 * t + np.arange(100) for t in trials])
    inside = (rows % 100 >= 30) & (rows % 100 < 70)
    x = inside * np.sin(np.pi * (rows % 100 - 30) / 40)
    table = {"subject": subject, "recording": "r", "trial": rows // 100, "fold": fold}
    table |= {"time_s": rows / SFREQ, "x": x}
    table |= {"x_pred": x + np.random.default_rng(0).normal(0, 0.2, len(x))}
    table |= {"in_trial": inside, "at_rest": ~inside, "valid": True, "moving": inside}
    return pd.DataFrame(table | columns)


def events(fold="0", subject="s1", rows=EVENTS):
    table = pd.DataFrame(rows, columns=["event", "time_s", "duration_s", "delay_s"])
    return table.assign(subject=subject, fold=fold, recording="r")


@pytest.fixture
def rest_run(make_run):
    def make(scores=(), rows=None, event_rows=None, device=True, **others):
        rows = predictions() if rows is None else rows
        results = [
            {"subject": subject, "fold": "0", "split": split, "target": "x"}
            | {"metric": metric, "value": value}
            for subject in rows["subject"].unique()
            for split in ("val", "test")
            for metric, value in (SCORES | dict(scores)).items()
        ]
        tables = {"results": results, "predictions": rows}
        tables |= {"events": events() if event_rows is None else event_rows} if device else {}
        config = {"include_rest": True, "device": {"enabled": device, "max_speed": None}}
        return make_run(tables=tables, config=config, sfreq=SFREQ, **others)

    return make


def device_cells(run, row=0):
    table = rest_tables(run)[-1]
    return dict(zip(table.header, table.rows[row], strict=True)), " ".join(
        c.brief for c in cautions(run)
    )


def test_the_summary_has_rest_with_units_and_the_r_that_the_audit_saw(rest_run, capsys):
    print_run(rest_run(audit=AUDIT, device=False))
    text = capsys.readouterr().out
    assert re.search(r"r overall +r in trials +template r", text)
    assert re.search(r"x +0\.80 +0\.40 +0\.25", text)
    assert re.search(r"x +1\.5 mm +6\.25 mm/s +1\.20", text)
    assert not re.search("never tested|false starts", text)


def test_the_speed_of_a_velocity_is_an_acceleration(rest_run):
    assert rest_tables(rest_run(units=["cm/s"]))[0].rows[0][2:4] == ["1.5 cm/s", "6.25 cm/s^2"]


def test_the_device_table_has_the_planted_numbers(rest_run):
    assert device_cells(rest_run())[0] == {
        "subject": "s1",
        "false starts": "1.5 a minute (3 in 120 s)",
        "on at rest": "0.0%",
        "missed": "1 of 5",
        "median delay": "0.20 s (n = 3)",
        "smoothness": "1.20",
        "not valid": "2.5%",
    }


def test_a_repeated_split_counts_each_movement_once(rest_run):
    halves = {"0": range(10), "1": range(10, 20), "2": range(0, 20, 2), "3": range(1, 20, 2)}
    rows = pd.concat(predictions(trials, fold) for fold, trials in halves.items())
    cells, briefs = device_cells(rest_run(rows=rows, event_rows=pd.concat(map(events, halves))))
    assert cells["missed"] == "2 of 10"
    assert "counts twice" in briefs


def test_a_subject_whose_flag_is_always_on_gets_no_perfect_score(rest_run):
    rows = pd.concat([predictions(), predictions(subject="s2", moving=True)])
    run = rest_run(rows=rows, event_rows=pd.concat([events(), events(subject="s2")]))
    cells, briefs = device_cells(run, 1)
    assert {cells[name] for name in ("false starts", "missed", "median delay")} == {"n/a"}
    assert cells["on at rest"] == "100.0%"
    assert "s2: The decoder never detected rest" in briefs
    assert device_cells(run, 0)[0]["missed"] == "1 of 5"


def test_eeg_that_is_never_valid_is_not_blamed_on_the_detector(rest_run):
    cells, briefs = device_cells(rest_run(rows=predictions(valid=False, moving=False)))
    assert "never valid" in briefs
    assert not {"missed", "on at rest"} & set(cells)


@pytest.mark.parametrize("flag", [{}, {"moving": True}])
def test_data_with_no_rest_gets_a_caution_and_no_scores_of_rest(rest_run, capsys, flag):
    rows = predictions(in_trial=True, at_rest=False, **flag)
    print_run(rest_run(NO_REST, rows, events(rows=[e for e in EVENTS if e[0] != "rest"])))
    text = capsys.readouterr().out
    assert "The test data hold no rest" in text
    assert not re.search(r"at rest|r overall|\d of \d|a minute", text)


def test_a_run_without_include_rest_says_that_rest_was_never_tested(make_run):
    run = make_run()
    assert any(re.search("never tested.*include_rest=true", c.brief) for c in cautions(run))
    assert not rest_tables(run)
    assert not re.search("detector|Rest", methods_paragraph(run))


def test_the_methods_name_only_the_stages_that_acted(rest_run):
    assert re.search(
        "detector separated.*limited.*not valid.*Rest was", methods_paragraph(rest_run())
    )
    assert "No rest detector" in methods_paragraph(rest_run(rows=predictions(moving=True)))
    assert "detector" not in methods_paragraph(rest_run(device=False))


@pytest.mark.parametrize(
    ("folds", "shown_s", "words"),
    [
        ({"0": [0, 1, *range(5, 15)]}, (50, 110), "first minute"),
        ({"0": [0, 2, 3, 4, 9], "1": [1, 5, 6]}, (20, 50), "30.0 s"),
    ],
)
def test_the_figure_shows_the_longest_stretch_of_one_fold(folds, shown_s, words):
    rows = pd.concat(predictions(trials, fold) for fold, trials in folds.items())
    figure, caption = continuous_figure(rows, events(), {"x": "x"}, SFREQ)
    assert figure.axes[0].get_xlim() == pytest.approx(shown_s)
    assert words in caption


def test_a_lost_marker_breaks_the_line_and_not_the_minute():
    rows = predictions().drop(index=[*range(140, 170), *range(298, 302)])
    figure, _ = continuous_figure(rows, pd.DataFrame(), {"x": "x"}, SFREQ)
    measured = figure.axes[0].lines[0].get_ydata()
    assert (len(measured), np.isnan(measured).sum()) == (600, 34)


def test_the_report_has_the_minute_and_draws_trials_without_their_rest(rest_run, monkeypatch):
    drawn, draw = [], run_figures.trial_images
    monkeypatch.setattr(run_figures, "trial_images", lambda *a: drawn.extend(a[0]) or draw(*a))
    write_run_report(run := rest_run(audit=AUDIT))
    page = (run.path / "report.html").read_text(encoding="utf-8")
    for text in ("1 of 5", "6.25 mm/s", "Controls, inside the trials only", "length alone"):
        assert text in page
    assert (run.path / "figures/s1_continuous.png").exists()
    assert {len(trial) for trial in drawn} == {40}


@pytest.mark.parametrize(
    ("metric", "best"),
    [("rmse_rest", ["mlr"]), ("speed_rest", ["mlr"]), ("r_in_trials", ["net"]), ("path_ratio", [])],
)
def test_compare_knows_which_way_is_better(rest_run, metric, best):
    runs = [rest_run({metric: 0.3}), rest_run({metric: 0.9}, model="net")]
    comparison = compare([run.path for run in runs], metric)
    assert list(comparison.summary.loc[comparison.summary["best"], "model"]) == best
    assert list(comparison.differences["difference"]) == pytest.approx([0.6])
    assert (comparison.summary["spread"] > 0).all()


def test_resampled_trials_give_the_scores_of_rest():
    rows = predictions()
    inside = rows[rows["in_trial"]]
    expected = {
        "r_in_trials": pearsonr(inside["x"], inside["x_pred"])[0],
        "rmse_rest": 0.2,
        "speed_rest": SFREQ * 0.2 * 2 / np.sqrt(np.pi),  # the mean step of white noise
        "path_ratio": rows["x_pred"].diff().abs().sum() / (20 * 2),
    }
    for metric, value in expected.items():
        resamples = resample([trial_sums(rows, "x", metric, SFREQ)], metric)
        assert resamples.mean() == pytest.approx(value, rel=0.04)


def test_compare_draws_no_template_against_an_r_that_includes_rest(rest_run, tmp_path):
    run = rest_run(audit=AUDIT)
    for metric, is_drawn in (("r", False), ("r_in_trials", True)):
        write_comparison(compare([run.path], metric), tmp_path / metric)
        page = (tmp_path / metric / "report.html").read_text(encoding="utf-8")
        assert ("dashed line" in page) == is_drawn
        assert "inside the trials only" in page


def test_compare_explains_a_score_of_rest_that_is_missing(rest_run, make_run):
    assert any("no rest" in note for note in compare([rest_run(NO_REST).path], "rmse_rest").notes)
    with pytest.raises(PremovError, match="include_rest=true"):
        compare([make_run().path], "speed_rest")
