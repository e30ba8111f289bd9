import shutil
import zipfile

import numpy as np
import pytest
from scipy.io import savemat

from premov.datasets.simulated import Simulated
from premov.datasets.simulated_way import write_way_eeg_gal
from premov.datasets.way_eeg_gal import WayEegGal
from premov.errors import PremovError

# Each cue comes 0.4 s before its onset. At 3.4 s, MATLAB's sample 1700 is Python's 1699.
CUES_S, ONSETS = [3.0, 11.0, 19.0], [1699, 5699, 9699]


def write(folder, person=1, series=(1,), eeg_unit=1, cm=1, wrist=4, sfreq=500, **columns):
    """Files built from the dataset's description alone, with a spike in C3 at each onset."""
    folder.mkdir(parents=True, exist_ok=True)
    eeg = np.random.default_rng(0).normal(300, 100, (13000, 2)).astype(np.float32)
    eeg[ONSETS, 0] = 5000
    names = [f"P{axis}{n} - position {axis} sensor {n}" for n in (4, 1, 3, 2) for axis in "zyx"]
    kin = np.zeros((13000, 12))
    for onset in ONSETS:
        reach = np.interp(np.arange(13000) - onset, [0, 400, 2000, 2500], [0, 26 * cm, 26 * cm, 0])
        kin[:, names.index(f"Py{wrist} - position y sensor {wrist}")] += reach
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


def test_late_onsets_are_counted(tmp_path):
    (recording,) = load(write(tmp_path, tHandStart=[2.4, 3.6, 2.4]))
    assert "late in 1 lifts" in recording.notes[0]


def test_wrist_speed_repairs_late_and_missing_onsets(tmp_path):
    (recording,) = load(write(tmp_path, tHandStart=[4.4, 3.6, np.nan]), onsets="wrist_speed")
    assert [t.start_s for t in recording.trials] == pytest.approx([3.4, 11.4, 19.4], abs=0.1)


@pytest.mark.parametrize(
    ("column", "reason"),
    [
        ({"tHandStart": [2.4, 2.4, np.nan]}, "unknown"),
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
        ({"cm": 10}, "units"),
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
