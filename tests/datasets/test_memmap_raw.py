import tempfile
import tracemalloc
from dataclasses import replace

import mne
import numpy as np
import pytest

import premov
from premov.datasets import memmap_raw
from premov.folds.loading import recordings_of


@pytest.fixture(autouse=True)
def always_on_disk(monkeypatch, tmp_path):
    monkeypatch.setattr(memmap_raw, "_MAX_IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def test_a_memmapped_recording_has_the_same_samples_and_leaves_no_file(planted, tmp_path):
    first, recording = planted(n_runs=2).recordings
    raw = recording.raw.copy().set_annotations(mne.Annotations([5], [1], ["BAD_pop"])).crop(2)
    raw.info["chs"][1]["cal"], raw.info["bads"] = 0.1, ["F7"]
    _, mapped = memmap_raw.memmap_recordings([first, replace(recording, raw=raw, targets=None)])
    assert not mapped.raw.preload and mapped.raw.info["bads"] == ["F7"]
    np.testing.assert_array_equal(mapped.raw.copy().get_data(), raw.get_data())
    np.testing.assert_array_equal(mapped.raw.get_data([4, 1], 7, 90), raw.get_data([4, 1], 7, 90))
    assert mapped.raw.annotations.onset - mapped.raw.first_time == [3]
    assert not list(tmp_path.iterdir())


def test_without_a_temporary_folder_the_eeg_stays_in_memory_with_one_warning(
    planted, monkeypatch, caplog
):
    monkeypatch.setattr(tempfile, "tempdir", "missing")
    assert all(
        recording.raw.preload for recording in memmap_raw.memmap_recordings(planted().recordings)
    )
    assert caplog.text.count("TMPDIR") == 1


def test_a_labs_files_are_never_all_in_memory(tmp_path):
    eeg = 1e-5 * np.random.default_rng(0).normal(size=(16, 20_000))
    raw = mne.io.RawArray(eeg, mne.create_info(16, 200, "eeg"), verbose="error")
    for run in range(16):
        raw.save(tmp_path / f"run{run}_raw.fif", verbose="error")
    premov.open_dataset("files", root=tmp_path / "run0_raw.fif").load(tmp_path.name)  # imports
    tracemalloc.start()
    try:
        recordings = recordings_of(premov.open_dataset("files", root=tmp_path), tmp_path.name, True)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(recordings) == 16 and peak < 8 * eeg.nbytes
    np.testing.assert_allclose(recordings[-1].raw.get_data(), eeg, rtol=1e-6)
