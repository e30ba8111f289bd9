"""One recording, saved as different labs would save it."""

import json
import shlex
import struct
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

import premov
from premov import PremovError
from premov.cli.main import main

KEYS = {"targets": ["x", "y"], "trials": ["reach"], "epoch_s": [0, 2]}


@pytest.fixture(scope="module")
def recording(planted):
    made = planted(n_runs=1, n_trials=15).recordings[0]
    onsets_s = [trial.start_s for trial in made.trials]
    pulses_s = np.cumsum(np.random.default_rng(0).integers(20, 40, 14)) / 10
    names = ["reach"] * len(onsets_s) + ["pulse"] * len(pulses_s)
    made.raw.set_annotations(mne.Annotations([*onsets_s, *pulses_s], 0, names))
    return made


def export(raw, name):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    if name.endswith(".fif"):
        raw.save(name, verbose="error")
    else:
        raw.export(name, verbose="error")


def with_targets(recording, scale=1.0):
    info = mne.create_info(["x", "y"], recording.sfreq, "misc")
    hand = mne.io.RawArray(scale * recording.targets.values, info, verbose="error")
    return recording.raw.copy().add_channels([hand], force_update_info=True)


def hand_table(recording, offset_s=0.0, drift=0.0, rate=60):
    eeg_s = np.arange(0, recording.raw.times[-1], 1 / rate)
    x, y = (np.interp(eeg_s, recording.raw.times, axis) for axis in recording.targets.values)
    marks = recording.raw.annotations
    ttl = np.isin(np.arange(len(eeg_s)), np.round(marks.onset[marks.description == "pulse"] * rate))
    trial = np.where((eeg_s >= 2) & ((eeg_s + 1e-9 - 2) % 3 < 2), (eeg_s + 1e-9 + 1) // 3, 0)
    times_s = (eeg_s - offset_s) / (1 + drift)
    return pd.DataFrame({"time_s": times_s, "x_cm": x, "y_cm": y, "ttl": 1 * ttl, "trial": trial})


def write_bids(recording):
    folder, name = Path("bids/sub-01"), "sub-01_task-reach"
    export(recording.raw, f"{folder}/eeg/{name}_eeg.vhdr")
    (folder / "motion").mkdir()
    motion = f"motion/{name}_tracksys-optical"
    hand = hand_table(recording, rate=100)[["x_cm", "y_cm"]][50:]
    hand.to_csv(folder / f"{motion}_motion.tsv", sep="\t", header=False, index=False)
    (folder / f"{motion}_motion.json").write_text(json.dumps({"SamplingFrequency": 100}))
    (folder / f"{motion}_channels.tsv").write_text("name\ttype\tunits\nx\tPOS\tcm\ny\tPOS\tcm\n")
    (folder / "sub-01_scans.tsv").write_text(
        f"filename\tacq_time\neeg/{name}_eeg.vhdr\t2024-05-31T10:00:00.0Z\n"
        f"{motion}_motion.tsv\t2024-05-31T10:00:00.5Z\n"
    )


def write_xdf(recording, path):
    def chunk(tag, content):
        return b"\x04" + struct.pack("<IH", len(content) + 2, tag) + content

    def stream(number, kind, rate, labels, unit, times_s, rows):
        channels = "".join(
            f"<channel><label>{n}</label><unit>{unit}</unit></channel>" for n in labels
        )
        header = (
            f"<info><name>{kind}</name><type>{kind}</type><channel_count>{len(labels)}"
            f"</channel_count><nominal_srate>{rate}</nominal_srate><channel_format>"
            f"{'double64' if rate else 'string'}</channel_format><desc><channels>{channels}"
            "</channels></desc></info>"
        )
        samples = b"".join(
            b"\x08" + struct.pack("<d", 5000 + t) + row
            for t, row in zip(times_s, rows, strict=True)
        )
        stream_id = struct.pack("<I", number)
        data = stream_id + b"\x04" + struct.pack("<I", len(rows)) + samples
        return (
            chunk(2, stream_id + header.encode()) + chunk(3, data) + chunk(4, stream_id + bytes(16))
        )

    raw, hand = recording.raw, hand_table(recording)
    eeg = [row.tobytes() for row in 1e6 * raw.get_data().T]
    xy = [row.tobytes() for row in hand[["x_cm", "y_cm"]].to_numpy()]
    Path(path).write_bytes(
        b"XDF:"
        + chunk(1, b"<info><version>1.0</version></info>")
        + stream(1, "EEG", 200, raw.ch_names, "microvolts", raw.times, eeg)
        + stream(2, "MoCap", 60, ["x", "y"], "cm", hand.time_s, xy)
        + stream(3, "Markers", 0, ["m"], "", 2 + 3 * np.arange(15), [b"\x01\x05reach"] * 15)
    )


def load(**keys):
    dataset = premov.open_dataset("files", **KEYS | keys)
    return dataset.load(dataset.find_subjects()[0])


@pytest.mark.filterwarnings("ignore:Encountered unsupported non-voltage")  # from the writer
def test_every_format_gives_the_same_r(recording, quick):
    export(with_targets(recording), "brainvision/run.vhdr")
    export(recording.raw, "edf/run.edf")
    hand_table(recording).to_csv("edf/run_hand.csv", index=False)
    export(with_targets(recording, 1e-6), "eeglab/run.set")  # MNE writes all as microvolts
    write_bids(recording)
    write_xdf(recording, "run.xdf")
    datasets = [
        premov.InMemory(recordings=[recording]),
        premov.InMemory(recordings=[premov.from_raw(with_targets(recording), **KEYS)]),
        premov.open_dataset("files", root="brainvision", **KEYS),
        premov.open_dataset("files", root="edf", kinematics="{stem}_hand.csv", **KEYS),
        premov.open_dataset("files", root="eeglab", **KEYS),
        premov.open_dataset("bids", root="bids", **KEYS),
        premov.open_dataset("files", root="run.xdf", **KEYS),
    ]
    scores = []
    for i, dataset in enumerate(datasets):
        run = premov.train(dataset, quick({"preprocess.ica": "none"}, model="ridge"), f"run{i}")
        assert run.manifest.channels == recording.raw.ch_names
        results = run.table("results").query("split == 'test' and metric in ['r', 'rmse']")
        scores.append(results.value.to_numpy())
    assert scores[0][0] > 0.7
    np.testing.assert_allclose(scores, [scores[0]] * len(scores), atol=0.01)


@pytest.mark.parametrize("active_low", [False, True])
def test_a_planted_offset_and_drift_are_recovered_from_triggers(recording, active_low):
    export(recording.raw, "run.edf")
    table = hand_table(recording, offset_s=-1234.5, drift=8e-4)
    table["ttl"] = abs(table.ttl.rolling(12, min_periods=1).max() - active_low)
    table.to_csv("run.csv", index=False)
    with pytest.raises(PremovError, match=r"run\.csv does not overlap"):
        load(root="run.edf", kinematics="{stem}.csv")
    (loaded,) = load(root="run.edf", kinematics="{stem}.csv", sync=["pulse", "ttl"])
    assert "drift 800 ppm" in " ".join(loaded.notes)
    np.testing.assert_allclose(
        loaded.targets.values[:, 1:-9], recording.targets.values[:, 1:-9], atol=0.05
    )


def test_trials_come_from_a_column_or_from_speed(recording):
    export(recording.raw, "run.edf")
    table = hand_table(recording, offset_s=10)
    table["x_cm"], table["y_cm"] = np.cumsum(table.trial > 0) / 6, 0.01 * table.y_cm
    table.to_csv("run.csv", index=False)
    for trials in ("trial", "speed"):
        keys = {"kinematics": "run.csv", "offset_s": 10, "trials": [trials], "epoch_s": None}
        (loaded,) = load(root="run.edf", **keys)
        edges_s = [[(t.start_s, t.stop_s) for t in r.trials] for r in (loaded, recording)]
        np.testing.assert_allclose(*edges_s, atol=0.06)


@pytest.mark.parametrize(
    ("pause", "keys"),
    [("", {"trials": []}), ("-1", {"trials": ["trial"]}), ("", {"trials": ["reach", "pulse"]})],
)
def test_zero_is_a_class_unless_it_is_the_pause(recording, pause, keys):
    export(recording.raw, "run.edf")
    table = hand_table(recording)
    table["angle"] = (90 * (table.trial % 4)).astype(str).where(table.trial > 0, pause)
    table.assign(trial=table.trial.replace(0, -1)).to_csv("run.csv", index=False)
    (loaded,) = load(root="run.edf", kinematics="run.csv", label_column="angle", **keys)
    labels = {round(trial.start_s, 3): trial.label for trial in loaded.trials}
    assert [labels[2 + 3 * i] for i in range(15)] == [str(90 * (i % 4)) for i in range(1, 16)]
    assert len(loaded.trials) == (29 if "pulse" in keys["trials"] else 15)


def test_only_a_true_later_part_of_a_fif_is_not_a_run(recording):
    for name in ("run_raw.fif", "run_raw-2.fif"):
        export(with_targets(recording), name)
    assert {loaded.name for loaded in load(root=".")} == {"run_raw", "run_raw-2"}


def test_a_finished_run_never_stands_for_changed_files(recording, quick):
    export(with_targets(recording), "lab/1_raw.fif")
    dataset = premov.open_dataset("files", root="lab", **KEYS)
    premov.train(dataset, quick({"preprocess.ica": "none"}), "run")
    export(with_targets(recording), "lab/2_raw.fif")
    with pytest.raises(PremovError, match="data_files"):
        premov.train(dataset, quick({"preprocess.ica": "none"}), "run")


def test_subjects_and_runs_come_from_folders_or_a_pattern(recording):
    for name in ("a/P2/r1", "a/P10/r1", "a/P10/r2", "b/P2_run1", "b/P10_run1", "b/P10_run2"):
        export(with_targets(recording), f"{name}_raw.fif")
    for keys in ({"root": "a"}, {"root": "b", "pattern": "{subject}_run{run}_raw.fif"}):
        dataset = premov.open_dataset("files", **keys, **KEYS)
        assert [(s, len(dataset.load(s))) for s in dataset.find_subjects()] == [
            ("P2", 1),
            ("P10", 2),
        ]


def test_bad_channels_and_unchosen_kinematics_are_no_inputs(recording, quick):
    raw = with_targets(recording, 1e-6).set_channel_types({"y": "eeg"}, on_unit_change="ignore")
    raw.info["bads"] = ["F7"]
    dataset = premov.InMemory(recordings=[premov.from_raw(raw, **KEYS | {"targets": ["x"]})])
    run = premov.train(dataset, quick({"preprocess.ica": "none"}), "run")
    assert premov.load_decoder(run.path).channels == ["Fp1", "Fp2", "F8", "C3", "Cz", "C4", "Pz"]


@pytest.mark.filterwarnings("ignore")  # from importing braindecode
def test_a_braindecode_dataset_keeps_its_subjects(recording):
    from braindecode.datasets import BaseConcatDataset, RawDataset

    parts = [RawDataset(with_targets(recording), {"subject": s, "run": 1}) for s in (3, 4)]
    dataset = premov.from_braindecode(BaseConcatDataset(parts), **KEYS)
    assert dataset.find_subjects() == ["3", "4"]
    np.testing.assert_allclose(dataset.load("4")[0].targets.values, recording.targets.values)


@pytest.mark.parametrize("name", ["run.edf", "run.vhdr", "run_raw.fif", "run.set", "run.xdf"])
def test_a_file_that_is_cut_short_is_refused(recording, name, capsys):
    write_xdf(recording, name) if name.endswith("xdf") else export(recording.raw, name)
    data = Path(name.replace(".vhdr", ".eeg"))
    data.write_bytes(data.read_bytes()[: data.stat().st_size // 2 + 1])
    assert main(["inspect", name]) == 2
    assert name in capsys.readouterr().err


def test_the_command_that_inspect_suggests_trains(recording, capsys):
    export(recording.raw, "my lab, 1/run.edf")
    hand_table(recording).to_csv("my lab, 1/run hand.csv", index=False)
    Path("my lab, 1/run events.csv").write_text("time_s,code\n1,4\n2,4\n3,5\n")
    assert main(["inspect", "my lab, 1"]) == 0
    command = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert main([*command[1:], "report=false", "preprocess.ica=none", "hydra.run.dir=run"]) == 0
    assert premov.RunFolder(Path("run")).manifest.units == ["cm", "cm"]


def test_predict_matches_channels_by_name_and_resamples(recording, quick):
    dataset = premov.InMemory(recordings=[recording])
    run = premov.train(dataset, quick({"preprocess.ica": "none"}, model="ridge"), "run")
    decoder = premov.load_decoder(run.path)
    other = recording.raw.copy().resample(500, verbose="error")
    other.reorder_channels(other.ch_names[::-1]).rename_channels(lambda n: f"EEG {n.upper()}.")
    export(other, "other.edf")
    assert main(["predict", "run", "other.edf"]) == 0
    expected = premov.predict(decoder, [recording]).x
    assert np.corrcoef(pd.read_csv("predictions.csv").x, expected)[0, 1] > 0.99
    assert main(["predict", "run", "other.edf"]) == 2  # it would overwrite the table
    other.to_data_frame().drop(columns="time").to_csv("other.csv")  # in microvolts
    assert main(["predict", "run", "other.csv", "--sfreq=500", "--eeg-unit=uV", "--out=2.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("2.csv").x, pd.read_csv("predictions.csv").x, atol=0.05)
    slow = replace(recording, raw=other.resample(50, verbose="error"), targets=None)
    with pytest.raises(PremovError, match="50 Hz, which cannot be brought"):
        premov.predict(decoder, [slow])
