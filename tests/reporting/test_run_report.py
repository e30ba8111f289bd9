import html
import re

import numpy as np
import pandas as pd
import pytest

from premov.notes import Code
from premov.reporting.methods import methods_paragraph
from premov.reporting.report import write_run_report
from premov.reporting.run_figures import scalp_patterns, split_trials
from premov.reporting.terminal import print_run

NAMES = ["<b>x</b>", "=1+1", "a_b%", "$\\x$", "[red]", "../up"]


def audit_row(**changes):
    row = {"subject": "s1", "target": "x", "verdict": "timing", "p_timing": 0.01, "p_trial": 0.4}
    row |= {"template_r": 0.93, "residual_r": 0.02, "r": 0.7, "has_trials": True, "note": ""}
    return [row | {"eye_r": 0.1, "no_eye_r": 0.6, "linear_r": 0.7} | changes]


def test_the_summary_puts_the_template_and_verdict_beside_r(make_run, capsys):
    print_run(make_run(noise=0, tables={"audit": audit_row()}, lookahead_ms=3300, simulated=True))
    text = capsys.readouterr().out
    assert re.search(r"x +1\.00 +0\.93 +0\.02 +timing", text)
    assert "Non-causal filters: 3.3 s of look-ahead" in text
    assert "Simulated" in text


@pytest.mark.parametrize(
    ("changes", "warned"),
    [
        ({"eye_r": 0.65}, True),
        ({"eye_r": 0.1}, False),
        ({"eye_r": 0.1, "linear_r": 0.1}, False),
        ({"eye_r": np.nan}, False),
        ({"eye_r": 0.65, "verdict": "none"}, False),
    ],
)
def test_the_eyes_are_blamed_only_for_a_result_that_they_match(make_run, capsys, changes, warned):
    print_run(make_run(tables={"audit": audit_row(**changes)}))
    text = capsys.readouterr().out
    assert ("eyes may explain x" in text) == warned
    assert not re.search("future|on-causal", text)
    assert "Simulated" not in text


def test_a_usual_run_says_little_and_ends_with_its_report(make_run, capsys):
    rows = [audit_row(target=name)[0] for name in "xyz"]
    run = make_run(tables={"audit": rows}, lookahead_ms=19964, simulated=True)
    (run.path / "report.html").touch()
    print_run(run)
    words = capsys.readouterr().out.split()
    assert len(words) < 80
    assert words[-1] == str(run.path / "report.html")


@pytest.mark.parametrize(
    ("r", "r2", "warned"),
    [(0.8, -3.3, True), (0.9, 0.2, True), (0.8, 0.6, False), (0.1, -3.3, False)],
)
def test_a_good_r_with_a_bad_r2_is_a_wrong_scale(make_run, capsys, r, r2, warned):
    results = {"subject": "s1", "fold": "0", "split": "test", "target": "x"}
    print_run(make_run(tables={"results": results | {"metric": ["r", "r2"], "value": [r, r2]}}))
    assert ("scale is wrong" in capsys.readouterr().out) == warned


def test_the_report_opens_with_the_scores_the_verdict_and_one_picture(make_run):
    write_run_report(run := make_run(tables={"audit": audit_row()}))
    page = (run.path / "report.html").read_text(encoding="utf-8")
    opening = page.partition('<summary class="heading">')[0]
    assert re.findall('<table|class="finding"|<img', opening) == [
        "<table",
        'class="finding"',
        "<img",
    ]


def test_without_an_audit_nan_is_explained_and_warnings_are_condensed(make_run, capsys):
    results = {"subject": "s1", "fold": "0", "split": "test", "target": "x", "value": np.nan}
    notes = {"subject": "s1", "fold": list("01234"), "kind": "warning", "item": "C3"}
    tables = {"results": results | {"metric": ["r", "r2", "rmse"]}}
    print_run(make_run(tables=tables | {"notes": notes | {"reason": "is noisy"}}))
    text = capsys.readouterr().out
    assert "audit is off" in text
    assert "constant" in text
    assert text.count("C3: is noisy") == 1


def test_the_report_is_self_contained_and_names_stay_text(make_run, capsys):
    name = " ".join(NAMES)
    keys = {"subject": name, "target": name}
    tables = {
        "audit": audit_row(**keys),
        "nulls": keys | {"test": "timing", "observed": 0.7, "score": [0, 0.1], "share": 0.5},
        "patterns": keys | {"channel": NAMES, "value": range(6)},
        "curves": keys | {"fold": "0", "epoch": [0, 1], "train_loss": 1, "val_loss": 2},
        "notes": keys | {"fold": "0", "kind": "channel", "item": NAMES, "reason": "flat"},
    }
    run = make_run(subject=name, target=name, tables=tables, channels=NAMES, status="running")
    write_run_report(run)
    print_run(run)
    page = (run.path / "report.html").read_text(encoding="utf-8")
    assert name in capsys.readouterr().out
    assert f"<td>{html.escape(name)}</td>" in page
    assert "<b>" not in page
    assert ">flat</td>" in page
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * 5
    assert len(list((run.path / "figures").glob("*.png"))) == 5


def test_a_classifier_gets_no_regression_sections(make_run):
    names = {"subject": "s1", "target": "a vs <b>"}
    trials = {"problem": "a vs <b>", "label": ["a", "<b>"], "label_pred": "a"}
    tables = {
        "results": [names | {"fold": "0", "split": "test", "metric": "accuracy", "value": 0.5}],
        "predictions": {"subject": "s1", **trials},
        "chance": [names | {"n_trials": 2, "accuracy_limit": 1.0}],
    }
    run = make_run(classes=["a", "<b>"], targets=[], units=[], tables=tables)
    write_run_report(run)
    page = re.sub('src="[^"]*"', "", (run.path / "report.html").read_text())
    assert not re.search("audit|Pearson|<b>", page)
    assert [file.name for file in (run.path / "figures").iterdir()] == ["s1_confusions.png"]


def test_a_pattern_peaks_over_its_channel_however_that_is_spelled():
    channels = ["Fz..", "EEG C3-Ref", "cz", "C4", "Pz", "T3", "T8", "O1", "O2"]
    patterns = pd.DataFrame({"target": "x", "channel": channels, "value": np.eye(9)[1]})
    image = scalp_patterns(patterns).axes[0].images[0].get_array()
    row, column = np.unravel_index(np.nanargmax(image), image.shape)
    assert column < 0.4 * image.shape[1]  # C3 is left of the midline, and midway front to back
    assert 0.35 < row / image.shape[0] < 0.65


def test_skipped_samples_keep_their_place_and_a_repeated_trial_is_drawn_once():
    rows = {"recording": "r", "trial": 1, "fold": list("00001111"), "x": 1.0}
    (trial,) = split_trials(pd.DataFrame(rows | {"time_s": [5, 5.01, 5.02, 5.05] * 2}))
    np.testing.assert_array_equal(trial["x"], [1, 1, 1, np.nan, np.nan, 1])


def test_the_methods_follow_the_settings(make_run):
    usual = methods_paragraph(make_run(lag_ms=150))
    for phrase in ("0.5-3 Hz band-pass", "zero-phase", "ICA", "0 to 150 ms", "20%"):
        assert phrase in usual
    other = methods_paragraph(
        make_run(config={"preprocess": {"causal": True, "band_hz": [None, 3], "ica": "none"}})
    )
    assert "3 Hz low-pass" in other
    assert not re.search("zero-phase|ICA", other)


def test_a_narrow_terminal_breaks_no_heading_and_no_word(make_run, capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("COLUMNS", "40")
    print_run(make_run(tables={"audit": audit_row(verdict="trial_specific")}))
    text = re.sub(r"\x1b\[[\d;]*m", "", capsys.readouterr().out)
    assert max(map(len, text.splitlines())) <= 40
    assert "template r" in text and "residual r" in text
    assert re.search(r"s1 +x +trial_specific", text)


def test_trials_that_the_source_saw_are_not_called_unseen(make_run, capsys):
    note = {"subject": "s1", "fold": "", **Code.TRAINED_ON_TEST.note(count=2, total=2).to_row()}
    run = make_run(tables={"notes": [note]})
    print_run(run)
    assert "kept out of training" not in capsys.readouterr().out
    assert "Nothing was fitted" not in methods_paragraph(run)
    assert "Nothing was fitted" in methods_paragraph(make_run())
