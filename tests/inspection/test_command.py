"""What premov inspect prints and draws for a lab's folder."""

import shlex
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

import premov
from premov.cli.main import main
from premov.preprocessing.timeline import raw_timeline
from premov.reporting.timeline import timeline_figure


@pytest.fixture
def lab(planted):
    """Two subjects' EEG as CSV, with a counter and a second of zeros, beside a tracker's table."""
    for recording in planted(n_subjects=2, n_runs=1).recordings:
        folder, times = Path("lab", recording.subject), recording.raw.times
        folder.mkdir(parents=True)
        eeg = 1e6 * recording.raw.get_data()
        eeg[:, 1000:1200] = 0
        columns = dict(zip(recording.raw.ch_names, eeg, strict=True))
        table = pd.DataFrame({"time_s": times, **columns, "ch9": np.arange(len(times)) % 256})
        table.to_csv(folder / "a_eeg.csv", index=False)
        x, y = recording.targets.values
        hand = {"time_s": times, "head_x": y, "head_y": x, "wrist_x": x, "wrist_y": y}
        pd.DataFrame(hand).to_csv(folder / "a_hand.csv", index=False)


def test_each_channel_and_stretch_is_judged_and_the_one_command_trains(lab, capsys):
    assert main(["inspect", "lab", "--eeg-unit", "uV", "--out", "page.html"]) == 0
    text = capsys.readouterr().out
    assert "ch9: a counter" in text
    assert "5.00 to 6.00 s (all): filled with zeros" in text
    assert text.count("premov train") == 1
    assert Path("page.html").read_text(encoding="utf-8").count("<img") == 2

    command = shlex.split(text.splitlines()[-1])[1:]
    quick = ["preprocess.ica=none", "audit=false", "report=false", "hydra.run.dir=run"]
    assert main([*command, *quick]) == 0
    run = premov.RunFolder(Path("run"))
    assert run.manifest.targets == ["wrist_x", "wrist_y"]
    assert set(run.table("results").subject) == {"S1", "S2"}
    assert main(["inspect", "lab", "--out", "page.html"]) == 2
    assert "--force" in capsys.readouterr().err


def test_a_montage_is_listed_once_and_each_file_says_how_it_differs(planted, capsys):
    raws = [recording.raw for recording in planted(n_runs=4).recordings]
    raws[0].drop_channels("Pz").info["bads"] = ["C3"]
    raws[3].rename_channels(lambda name: f"E{name}")
    for name, raw in zip("abcd", raws, strict=True):
        raw.save(f"{name}_raw.fif")
    assert main(["inspect", "."]) == 0
    cap, first, alike, other_cap, *_ = capsys.readouterr().out.split("\n\n")
    assert "3 recordings" in cap and cap.count("Fp1") == 1 and "EFp1" in other_cap
    assert first.startswith("a_raw.fif") and "lacks   Pz" in first and "unused  C3" in first
    assert alike.startswith("b_raw.fif, c_raw.fif") and "Fp1" not in first + alike


def test_a_command_that_would_not_work_says_why(lab, capsys):
    Path("lab/S1/a_hand.csv").write_text("time_s,wrist_x,wrist_y\n900,1,2\n900.1,2,3\n")
    assert main(["inspect", "lab", "--eeg-unit", "uV"]) == 0
    assert "needs a change" in capsys.readouterr().out


def test_the_timeline_puts_what_is_left_out_at_its_time(planted):
    first, second = planted(n_runs=2).recordings
    second.raw[:, 1000:1200] = np.nan
    second.raw.info["bads"] = ["Cz"]
    timeline = raw_timeline([first, second])
    left_out = timeline[timeline.kind == "left out"]
    assert left_out[["recording", "start_s", "stop_s"]].values.tolist() == [["R2", 5, 6]]
    assert set(timeline.name[timeline.kind == "left out channel"]) == {"Cz"}
    *_, shaded, _, _ = timeline_figure(timeline).axes[0].collections
    assert shaded.get_paths()[0].get_extents().intervalx.tolist() == [25, 26]


@pytest.mark.parametrize(
    ("names", "duration_s", "trials"),
    [
        (["reach", "Reach"] * 3, 2, ["reach"]),
        (["lift", "rest", "BAD_blink"] * 4, 1, ["lift"]),
        (["cue"] * 6, 0, None),
        (["T1"] * 10, 2, None),  # they fill the recording
    ],
)
def test_events_that_last_and_recur_are_suggested_as_trials(planted, names, duration_s, trials):
    recording = planted(n_runs=1).recordings[0]
    onsets_s = np.linspace(0, 18, len(names))
    annotations = mne.Annotations(onsets_s, duration_s, names)
    recording.raw.copy().set_annotations(annotations, emit_warning=False).save("a_raw.fif")
    x, y = recording.targets.values
    hand = pd.DataFrame({"time_s": recording.raw.times, "x": x, "y": y})
    hand.to_csv("a_raw_hand.csv", index=False)
    (inspection,) = premov.inspect("a_raw.fif")
    assert inspection.keys.get("data.trials") == trials
