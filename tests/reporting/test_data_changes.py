"""What was changed or left out appears wherever the score does."""

import html
import subprocess
import sys
from dataclasses import replace

import mne
import pytest

import premov
from premov.cli.outcomes import Outcome
from premov.cli.sweep_summary import print_finished
from premov.evaluation.across_runs.comparison import compare
from premov.notes import Code, Note
from premov.reporting.comparison_report import write_comparison
from premov.reporting.data_changes import read_changes, summarise
from premov.reporting.methods import methods_paragraph
from premov.reporting.terminal import comparison_warnings, print_run


def finding(code, check, recording="run1"):
    return code.note(check=check, recording=recording, evidence=f"{check} seen", effect="handled")


REPAIRED = finding(Code.DATA_REPAIRED, "angle_wrap")
LEFT_OUT = finding(Code.DATA_LEFT_OUT, "frozen_tracker")
SUSPECT = finding(Code.DATA_SUSPECT, "unit_change")
FLAT = Code.CHANNEL_DROPPED.note(channel="Cz", cause="flat")


@pytest.fixture
def noted(make_run):
    def make(*notes, subject="s1", **options):
        rows = [{"subject": subject, "fold": "", **note.to_row()} for note in notes]
        return make_run(subject=subject, tables={"notes": rows} if rows else {}, **options)

    return make


def compared(*runs):
    return compare([run.path for run in runs])


def end_sweep(*runs):
    print_finished([Outcome(str(run.path), "finished") for run in runs])


def test_changes_are_summarised_by_treatment_topic_and_subject(noted):
    again = finding(Code.DATA_REPAIRED, "angle_wrap", "run2")
    runs = [noted(SUSPECT, FLAT, REPAIRED, again), noted(LEFT_OUT, REPAIRED, subject="s2")]
    assert summarise(read_changes(runs)) == [
        "Data were changed: angle wrap (s1: run1, run2; s2: run1).",
        "Data were left out: unusable channels (s1: Cz), frozen tracker (s2: run1).",
        "Data are suspect, and were used as they are: unit change (s1: run1).",
    ]


def test_many_subjects_are_counted(noted):
    runs = [noted(FLAT, subject=f"s{i}") for i in range(6)]
    (sentence,) = summarise(read_changes(runs))
    assert sentence.endswith("(6 subjects: s0, s1, s2, s3 and 2 more).")


def test_routine_notes_add_no_line(noted, capsys):
    run = noted(
        Code.ICA_COMPONENT.note(component=0, cause="eyes"),
        Code.SAMPLES_WITHOUT_TARGET.note(count=9, total=1000),
        Code.GPU_UNUSABLE.note(cause="no driver"),
    )
    end_sweep(run)
    assert len(capsys.readouterr().out.splitlines()) == 1
    assert comparison_warnings(compared(run)) == []
    assert methods_paragraph(run) == methods_paragraph(noted())
    assert read_changes([noted(Code.SAMPLES_WITHOUT_TARGET.note(count=10, total=1000))])


def test_a_flat_channel_is_listed_and_one_that_is_no_eeg_is_not(planted, quick):
    (recording,) = planted(n_runs=1, n_trials=10).recordings
    signal, names = recording.raw.get_data(), [*recording.raw.ch_names[:-1], "ECG"]
    signal[names.index("Cz")] = 0
    raw = mne.io.RawArray(signal, mne.create_info(names, recording.sfreq, "eeg"), verbose="error")
    dataset = premov.InMemory(recordings=[replace(recording, raw=raw)])
    run = premov.train(dataset, quick({"preprocess.ica": "none"}, model="mlr"), "run")
    assert "ECG" in set(run.table("notes")["item"])
    assert summarise(read_changes([run])) == ["Data were left out: unusable channels (S1: Cz)."]


def test_a_run_says_each_thing_once(noted, capsys):
    trial = Code.TRIAL_DROPPED.note(recording="run1", trial=3, cause="rejected")
    print_run(noted(REPAIRED, LEFT_OUT, SUSPECT, FLAT, trial))
    text = capsys.readouterr().out
    for note in (REPAIRED, LEFT_OUT, SUSPECT):
        assert text.count(str(note)) == 1
    assert "Trials left out: 1" in text
    assert text.count("! Data ") == 1
    assert "! Data were left out: unusable channels (s1: Cz).\n" in text


def test_a_repair_is_not_hidden_behind_other_warnings(noted, capsys):
    others = [Code.RECORDING.note(recording="run1", text=f"remark {i}") for i in range(6)]
    print_run(noted(*others, REPAIRED))
    assert "Data were changed: angle wrap (s1: run1)." in capsys.readouterr().out


def test_a_sweep_gives_each_finding_once(noted, capsys):
    runs = [noted(SUSPECT, REPAIRED, subject=s, seed=seed) for s in ("s1", "s2") for seed in (0, 1)]
    (damaged := noted(FLAT)).path.joinpath("notes.csv").write_text("subject,fo")
    end_sweep(*runs, damaged)
    changed, suspect, last = capsys.readouterr().out.splitlines()
    assert changed == f"! Data were changed: angle wrap (s1, s2). s1, {REPAIRED} (and 1 more)."
    assert str(SUSPECT) in suspect
    assert last.startswith("5 of 5 jobs finished")


def test_a_sweep_reads_its_notes_without_torch(noted):
    script = (
        "import sys; from premov.cli.sweeps import Outcome, print_finished\n"
        "print_finished([Outcome(sys.argv[1], 'finished')]); sys.exit('torch' in sys.modules)"
    )
    command = [sys.executable, "-c", script, str(noted(REPAIRED).path)]
    assert "angle wrap" in subprocess.check_output(command, text=True)


def test_a_comparison_names_the_models_if_only_some_had_a_change(noted):
    comparison = compared(noted(FLAT), noted(FLAT, REPAIRED, model="ridge"))
    assert comparison_warnings(comparison) == [
        "Data were left out: unusable channels (s1: Cz).",
        "For ridge only, data were changed: angle wrap (s1: run1).",
    ]


def test_every_format_has_the_changes_and_names_stay_text(noted, tmp_path, capsys):
    name = "<b>a_1%\x1b[2J"
    run = noted(finding(Code.DATA_REPAIRED, "angle_wrap", name.partition("\x1b")[0]))
    write_comparison(compared(run), out := tmp_path / "out")
    for file in ("paper.tex", "figures.tex"):
        latex = (out / file).read_text("utf-8")
        assert r"angle wrap (s1: \textless{}b\textgreater{}a\_1\%)" in latex
    markdown, page = ((out / file).read_text("utf-8") for file in ("tables.md", "report.html"))
    assert r"| &lt;b&gt;a\_1% | angle\_wrap seen, so handled |" in markdown
    assert f">{html.escape('<b>a_1%')}</td>" in page
    assert "<b>" not in page + markdown
    end_sweep(noted(finding(Code.DATA_REPAIRED, "angle_wrap", name)))
    assert "\x1b" not in capsys.readouterr().out


def test_free_text_and_notes_without_codes_stay_in_view(make_run, noted, tmp_path):
    rows = {"subject": "s1", "fold": "", "kind": ["warning", "trial", "channel"]}
    rows |= {"item": ["run1", "run1 trial 2", "x"], "reason": ["unwrapped", "bad", "a target"]}
    older = make_run(tables={"notes": rows})
    newer = noted(Code.RECORDING.note(recording="run2", text="cropped"), subject="s2")
    comparison = compared(older, newer)
    assert comparison_warnings(comparison) == [
        "Data were left out: unusable trials (s1: run1 trial 2).",
        "Data have other notes: see notes.csv (s1: run1; s2: run2).",
    ]
    write_comparison(comparison, tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert ">unwrapped</td>" in page and ">cropped</td>" in page


def test_a_warning_from_a_users_model_is_not_about_the_data(make_run):
    row = {"subject": "s1", "fold": "0", **Note("warning", "MyNet", "slow").to_row()}
    assert not read_changes([make_run(tables={"notes": [row]})])


def test_the_methods_give_each_change_once(noted):
    interpolated = Code.CHANNELS_INTERPOLATED.note(channels="Pz", sources="7 channels")
    text = methods_paragraph(noted(REPAIRED, interpolated))
    assert "Data were changed: angle wrap (s1: run1)." in text
    assert text.count("Pz") == 1


def test_the_methods_say_where_the_user_overruled_the_checks(make_run):
    def paragraph(**config):
        return methods_paragraph(make_run(config=config))

    assert "checks=" not in paragraph() and "Fixed rules" in paragraph()
    text = paragraph(data={"name": "files", "checks": False}, preprocess={"checks": False})
    assert "(data.checks=false)" in text and "(preprocess.checks=false)" in text
    assert "Fixed rules" not in text
    files = {"name": "files", "repair": {"wrap": True, "unit": False, "clock": None}}
    for data in (files, {"name": "several", "sources": [files]}):
        text = paragraph(data=data)
        assert "(data.repair.wrap=true)" in text and "(data.repair.unit=false)" in text
        assert "clock" not in text


def test_a_tuned_run_is_labelled_by_one_word_unless_the_searches_differ(make_run):
    def tuned(high):
        search = {"model": {"alpha": {"low": 0.1, "high": high, "log": True}}}
        return make_run("ridge", config={"search": search, "tune": {"n_trials": 5, "prune": True}})

    assert list(compared(tuned(10)).labels) == ["ridge, tuned"]
    assert list(compared(make_run("ridge"), tuned(10)).labels) == ["ridge", "ridge, tuned"]
    labels = compared(make_run("ridge"), tuned(10), tuned(20)).labels
    assert len(labels) == 3
    assert not any("alpha.low" in label for label in labels)
