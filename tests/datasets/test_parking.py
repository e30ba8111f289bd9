import tempfile
import tracemalloc
from dataclasses import replace

import mne
import numpy as np
import pytest

import premov
from premov.datasets import parking
from premov.folds.loading import recordings_of


@pytest.fixture(autouse=True)
def always_parked(monkeypatch, tmp_path):
    monkeypatch.setattr(parking, "_IN_MEMORY", 0)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def test_a_parked_recording_reads_as_it_did_and_has_no_file_to_leave(planted, tmp_path):
    first, recording = planted(n_runs=2).recordings
    raw = recording.raw.copy().set_annotations(mne.Annotations([5], [1], ["BAD_pop"])).crop(2)
    raw.info["chs"][1]["cal"], raw.info["bads"] = 0.1, ["F7"]
    _, found = parking.parked([first, replace(recording, raw=raw, targets=None)])
    assert not found.raw.preload and found.raw.info["bads"] == ["F7"]
    np.testing.assert_array_equal(found.raw.copy().get_data(), raw.get_data())
    np.testing.assert_array_equal(found.raw.get_data([4, 1], 7, 90), raw.get_data([4, 1], 7, 90))
    assert found.raw.annotations.onset - found.raw.first_time == [3]
    assert not list(tmp_path.iterdir())


def test_without_a_temporary_folder_the_eeg_stays_in_memory_with_one_warning(
    planted, monkeypatch, caplog
):
    monkeypatch.setattr(tempfile, "tempdir", "missing")
    assert all(one.raw.preload for one in parking.parked(planted().recordings))
    assert caplog.text.count("TMPDIR") == 1


def test_a_labs_files_are_never_all_in_memory(tmp_path):
    eeg = 1e-5 * np.random.default_rng(0).normal(size=(16, 20_000))
    raw = mne.io.RawArray(eeg, mne.create_info(16, 200, "eeg"), verbose="error")
    for run in range(16):
        raw.save(tmp_path / f"run{run}_raw.fif", verbose="error")
    premov.open_dataset("files", root=tmp_path / "run0_raw.fif").load(tmp_path.name)  # imports
    tracemalloc.start()
    try:
        found = recordings_of(premov.open_dataset("files", root=tmp_path), tmp_path.name, True)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(found) == 16 and peak < 8 * eeg.nbytes
    np.testing.assert_allclose(found[-1].raw.get_data(), eeg, rtol=1e-6)
