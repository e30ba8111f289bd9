import shutil
import zipfile

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from premov.cli.main import main
from premov.datasets.simulated import Simulated
from premov.datasets.simulated_way import FULL_SIZE, LIKE_P7, Traits, write_way_eeg_gal
from premov.datasets.way_eeg_gal import WayEegGal
from premov.errors import PremovError
from premov.storage.files import read_table

# Each cue comes 0.4 s before its onset. At 3.4 s, MATLAB's sample 1700 is Python's 1699.
CUES_S, ONSETS = [3.0, 11.0, 19.0], [1699, 5699, 9699]


def write(
    folder, person=1, series=(1,), eeg_unit=1, cm=1, wrist=4, sfreq=500, added_cm=0, **columns
):
    """Files built from the dataset's description alone, with a spike in C3 at each onset."""
    folder.mkdir(parents=True, exist_ok=True)
    eeg = np.random.default_rng(0).normal(300, 100, (13000, 2)).astype(np.float32)
    eeg[ONSETS, 0] = 5000
    names = [f"P{axis}{n} - position {axis} sensor {n}" for n in (4, 1, 3, 2) for axis in "zyx"]
    kin = np.zeros((13000, 12))
    for onset in ONSETS:
        reach = np.interp(np.arange(13000) - onset, [0, 400, 2000, 2500], [0, 26 * cm, 26 * cm, 0])
        kin[:, names.index(f"Py{wrist} - position y sensor {wrist}")] += reach
    kin[:, names.index("Px4 - position x sensor 4")] += added_cm
    hs = {
        "eeg": {"sig": eeg * eeg_unit, "names": np.array(["C3", "Cz"], "O"), "samplingrate": sfreq},
        "kin": {"sig": kin, "names": np.array(names, "O"), "samplingrate": sfreq},
    }
    rows = []
    for run in series:
        savemat(folder / f"HS_P{person}_S{run}.mat", {"hs": hs}, do_compression=run == 2)
        table = {"tHandStop": 7.4, "Run": run, "StartTime": CUES_S, "LEDOn": 2, "tHandStart": 2.4}
        rows += list(np.transpose(np.broadcast_arrays(*(table | columns).values())))
    lifts = {"AllLifts": np.array(rows), "ColNames": np.array(list(table), "O")}
    savemat(folder / f"P{person}_AllLifts.mat", {"P": lifts})
    return folder


def load(root, **options):
    return WayEegGal(root=root, **options).load("P1")


def test_clock_units_and_wrist_follow_the_description(tmp_path):
    (recording,) = load(write(tmp_path))
    assert [t.start_s * 500 for t in recording.trials] == pytest.approx(ONSETS)
    assert [t.stop_s - t.start_s for t in recording.trials] == pytest.approx([5, 5, 5])
    assert recording.raw.get_data("C3")[0, ONSETS] == pytest.approx(500e-6)
    assert recording.targets.values[:, ONSETS[0] + 400].tolist() == [0, 26, 0]
    assert recording.targets.units == ("cm",) * 3
    assert not recording.simulated and not recording.notes


def test_flat_files_folders_links_and_zips_read_alike(tmp_path):
    root = write(tmp_path / "root", series=(1, 2))
    (root / "HS_P1_ST.mat").write_text("EEG only")
    write(root / "P10", 10, (2,))
    (root / "P3").symlink_to(write(tmp_path / "elsewhere", 3, (2,)))
    shutil.make_archive(root / "P2", "zip", write(tmp_path / "unzipped", 2, (1, 2)))
    dataset = WayEegGal(root=root, series=(2,))
    assert dataset.find_subjects() == ["P1", "P2", "P3", "P10"]
    assert dataset.files("P2") == [root / "P2.zip"]
    assert dataset.files("P1") == [root / "P1_AllLifts.mat", root / "HS_P1_S2.mat"]
    for subject in dataset.find_subjects():
        (recording,) = dataset.load(subject)
        assert (recording.subject, recording.run) == (subject, "2")
        assert recording.raw.get_data("C3")[0, ONSETS] == pytest.approx(500e-6)


def assert_lifts_follow_the_wrist(recording):
    """The wrist's speed is taken over 0.1 s, which is as well as it can time a lift."""
    assert not any(trial.rejected for trial in recording.trials)
    assert [t.start_s for t in recording.trials] == pytest.approx([3.4, 11.4, 19.4], abs=0.1)
    assert [t.stop_s for t in recording.trials] == pytest.approx([8.4, 16.4, 24.4], abs=0.1)


@pytest.mark.parametrize(
    "late_s",
    [[0, 1.2, 0], [0, 0.6, 0], [1.4, 1.9, 0], [2, 2, 2], [0.6, 0.6, 0.6], [0, 4.5, 0], [0, 6, 0]],
    ids=["one", "a little", "most", "all", "all a little", "on the way back", "after the lift"],
)
def test_late_onsets_are_counted_and_start_where_the_wrist_does(tmp_path, late_s):
    (recording,) = load(write(tmp_path, tHandStart=np.add(2.4, late_s)))
    assert_lifts_follow_the_wrist(recording)
    (note,) = recording.notes
    assert f"late in {np.count_nonzero(late_s)} lifts" in note
    for trial, late, onset in zip(recording.trials, late_s, ONSETS, strict=True):
        assert late or trial.start_s * 500 == pytest.approx(onset)


@pytest.mark.parametrize("onsets", ["events", "wrist_speed"])
@pytest.mark.parametrize(
    "path_cm", [[0, 4, 0], [0, 4, 4], [0, 15, 0]], ids=["fidget", "shift", "false start"]
)
def test_a_movement_at_the_cue_is_not_the_onset(tmp_path, path_cm, onsets):
    times_s = np.add.outer([1.4, 9.4, 17.4], [0, 0.3, 0.6]).ravel()  # the cues are at 1.4, ...
    added_cm = np.interp(np.arange(13000) / 500, times_s, path_cm * 3)
    table = {"StartTime": [1.4, 9.4, 17.4], "tHandStart": [4, 5.5, 4], "tHandStop": 9}
    (recording,) = load(write(tmp_path, added_cm=added_cm, **table), onsets=onsets)
    assert_lifts_follow_the_wrist(recording)
    assert "late in 1 lifts" in recording.notes[0]


def test_a_wrist_that_is_still_on_its_way_back_at_one_cue_is_not_yet_reaching(tmp_path):
    table = {
        "StartTime": [3, 7.6, 19],
        "tHandStart": [2.4, 5.8, 2.4],
        "tHandStop": [7.4, 10.8, 7.4],
    }
    (recording,) = load(write(tmp_path, **table))
    assert_lifts_follow_the_wrist(recording)
    assert not recording.notes


def test_gaps_in_the_tracking_neither_hide_nor_make_a_late_onset(tmp_path):
    gaps = np.zeros(13000)
    gaps[1550:1720] = gaps[5450:5550] = gaps[5800:6000] = gaps[9550:9720] = np.nan
    (recording,) = load(write(tmp_path, added_cm=gaps, tHandStart=[2.4, 4, 4]))
    assert_lifts_follow_the_wrist(recording)
    assert "late in 2 lifts" in recording.notes[0]


@pytest.mark.parametrize(
    "column",
    [
        {"tHandStart": [2.4, 2.4, np.nan]},
        {"tHandStop": [7.4, np.nan, 7.4]},
        {"LEDOn": [np.nan, 2, 2]},
    ],
    ids=["start", "stop", "both"],
)
def test_the_wrist_gives_a_missing_time(tmp_path, column):
    (recording,) = load(write(tmp_path, **column))
    assert_lifts_follow_the_wrist(recording)
    (note,) = recording.notes
    assert "missing in 1 lifts" in note


@pytest.mark.parametrize("onsets", ["events", "wrist_speed"])
@pytest.mark.parametrize("off_s", [-2, 1, 2])
@pytest.mark.parametrize("late_s", [0, [2, 1.5, 0], 2, np.nan])
@pytest.mark.parametrize("reaction_s", [0.4, 1.65, 2.6])
def test_a_wrong_clock_is_never_taken_for_late_onsets(tmp_path, reaction_s, late_s, off_s, onsets):
    table = {"tHandStart": np.add(2 + reaction_s, late_s), "tHandStop": 7 + reaction_s}
    cues_s = np.array([3.4, 11.4, 19.4]) - reaction_s
    assert_lifts_follow_the_wrist(*load(write(tmp_path, StartTime=cues_s, **table), onsets=onsets))
    with pytest.raises(PremovError, match=r"HS_P1_S1.mat.*clock"):
        load(write(tmp_path, StartTime=cues_s + off_s, **table), onsets=onsets)


def test_wrist_speed_repairs_late_and_missing_onsets(tmp_path):
    (recording,) = load(write(tmp_path, tHandStart=[4.4, 3.6, np.nan]), onsets="wrist_speed")
    assert [t.start_s for t in recording.trials] == pytest.approx([3.4, 11.4, 19.4], abs=0.1)


@pytest.mark.parametrize(
    ("column", "reason"),
    [
        ({"tHandStop": [7.4, 7.4, 1]}, "unknown"),
        ({"StartTime": [3, 11, np.nan]}, "unknown"),
        ({"tHandStop": [7.4, 7.4, 30]}, "outside"),
    ],
)
def test_a_lift_without_usable_times_is_rejected(tmp_path, column, reason):
    first, second, third = load(write(tmp_path, **column))[0].trials
    assert not first.rejected and not second.rejected and reason in third.rejected


@pytest.mark.parametrize("onsets", ["events", "wrist_speed"])
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"StartTime": [5, 13, 21]}, "clock"),
        ({"StartTime": [1, 9, 17]}, "clock"),
        ({"LEDOn": 0}, "clock"),
        ({"cm": 10}, "units"),
        ({"cm": 0.1}, "units"),
        ({"cm": np.nan}, "sensor"),
        ({"wrist": 1}, "sensor"),
        ({"eeg_unit": 1e-7}, "0.1 µV"),
        ({"eeg_unit": np.nan}, "0.1 µV"),
        ({"sfreq": 250}, "500 Hz"),
        ({"Run": 2}, "no lifts"),
    ],
)
def test_files_that_break_an_assumption_are_refused(tmp_path, fault, message, onsets):
    with pytest.raises(PremovError, match=f"HS_P1_S1.mat.*{message}"):
        load(write(tmp_path, **fault), onsets=onsets)


@pytest.mark.parametrize("name", ["HS_P1_S1.mat", "HS_P1_S2.mat", "P1_AllLifts.mat"])
@pytest.mark.parametrize("kept", [0, 0.5, 0.99])
def test_a_truncated_file_is_refused_by_name(tmp_path, name, kept):
    content = (write(tmp_path, series=(1, 2)) / name).read_bytes()
    (tmp_path / name).write_bytes(content[: int(kept * len(content))])
    with pytest.raises(PremovError, match=f"{name} is cut short"):
        load(tmp_path)


def test_wrong_missing_and_doubled_files_are_refused(tmp_path):
    with pytest.raises(PremovError, match="premov fetch"):
        WayEegGal(root=tmp_path / "nowhere").find_subjects()
    with pytest.raises(PremovError, match="has no HS_P1_S4"):
        load(write(tmp_path), series=(4,))
    savemat(tmp_path / "HS_P1_S1.mat", {"ws": {"win": 1}})
    with pytest.raises(PremovError, match="has no 'hs'"):
        load(tmp_path)
    write(tmp_path / "copy")
    with pytest.raises(PremovError, match="twice"):
        load(tmp_path)


def test_a_zip_with_a_changed_byte_is_refused(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "P1.zip", "w") as archive:
        for file in write(tmp_path / "source").iterdir():
            archive.write(file, file.name)
    shutil.rmtree(tmp_path / "source")
    content = bytearray(path.read_bytes())
    content[50_000] ^= 1
    path.write_bytes(content)
    with pytest.raises(PremovError, match="damaged"):
        load(tmp_path)


def test_the_simulators_files_read_back_and_stay_marked(tmp_path):
    dataset = Simulated(n_subjects=1, n_runs=1, n_trials=3)
    write_way_eeg_gal(tmp_path, dataset, [3], all_blocks=True)
    (read,), (made,) = load(tmp_path), dataset.load("S1")
    assert read.simulated
    np.testing.assert_allclose(read.raw.get_data(), made.raw.get_data(), atol=1e-10)
    np.testing.assert_array_equal(read.targets.values, made.targets.values)
    assert [t.start_s for t in read.trials] == pytest.approx([t.start_s for t in made.trials])


def table_of(folder):
    table = loadmat(folder / "P1_AllLifts.mat", simplify_cells=True)["P"]
    return dict(zip(table["ColNames"], table["AllLifts"].T, strict=True))


def test_the_simulators_default_table_has_every_onset_at_the_same_time(tmp_path):
    write_way_eeg_gal(tmp_path, Simulated(n_subjects=1), [3])
    assert table_of(tmp_path)["tHandStart"].tolist() == [2.4] * 3


def test_a_series_like_p7s_second_keeps_every_lift(tmp_path):
    assert sum(FULL_SIZE) == 294 and sum(series.duration_s for series in LIKE_P7) == 3700
    write_way_eeg_gal(tmp_path, Simulated(n_subjects=1), [34], traits=[LIKE_P7[1]])
    (recording,), table = load(tmp_path), table_of(tmp_path)
    assert recording.raw.n_times == 660 * 500
    assert len(recording.trials) == 34 and not any(t.rejected for t in recording.trials)
    assert "late in 20 lifts" in recording.notes[0]

    reactions_s = np.array([t.start_s for t in recording.trials]) - table["StartTime"]
    assert np.median(reactions_s) == pytest.approx(1.65, abs=0.2)
    assert reactions_s.max() == pytest.approx(6.2, abs=0.15)
    late_s = np.sort(table["tHandStart"] - table["LEDOn"] - reactions_s)
    assert late_s[:14] == pytest.approx(0, abs=0.01)
    assert late_s[14:] == pytest.approx(1.55, abs=0.5)
    y = recording.targets.values[1]
    for trial in recording.trials:
        start = round(trial.start_s * 500)
        assert np.ptp(y[start - 500 : start]) < 0.5 and y[start + 500] - y[start] > 10


@pytest.mark.parametrize(
    ("traits", "key"),
    [
        ([Traits(duration_s=10)], "duration_s"),
        ([Traits(n_late=4)], "n_late"),
        ([Traits(reaction_s=-1)], "reaction_s"),
        (LIKE_P7, "traits"),
    ],
)
def test_traits_that_a_series_cannot_have_are_refused(tmp_path, traits, key):
    with pytest.raises(PremovError, match=key):
        write_way_eeg_gal(tmp_path, Simulated(n_subjects=1), [3], traits=traits)


def test_a_zipped_person_with_late_lifts_is_trained_compared_and_exported(tmp_path):
    traits = [Traits(duration_s=110, reaction_s=1.65, slowest_s=6.2, n_late=6)]
    write_way_eeg_gal(tmp_path / "flat", Simulated(n_subjects=1), [9], traits=traits)
    shutil.make_archive(tmp_path / "zipped" / "P1", "zip", tmp_path / "flat")
    train = "train -m experiment=premovnet data=way_eeg_gal data.root=zipped hydra.sweep.dir=sweep"
    small = "model=mlr window.lag_ms=150 split=kfold split.n_folds=3 audit=false report=false"
    assert main([*train.split(), *small.split(), "checkpoint_dir=null"]) == 0
    (predictions,) = (tmp_path / "sweep").rglob("predictions.csv")
    assert set(read_table(predictions)["trial"]) == set(range(1, 10))
    notes = read_table(predictions.with_name("notes.csv"))
    assert notes["reason"].str.contains("late in 6 lifts").any()
    assert main(["compare", "sweep", "--out", "compared"]) == 0
    assert main(["export", str(predictions.parent), "--out", "decoder.pt"]) == 0
    assert (tmp_path / "compared" / "report.html").exists() and (tmp_path / "decoder.pt").exists()
