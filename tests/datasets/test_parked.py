from dataclasses import replace

import mne
import numpy as np

from premov.datasets import parked


def test_a_parked_recording_reads_as_it_did_and_leaves_no_file(planted, monkeypatch):
    monkeypatch.setattr(parked, "_IN_MEMORY", 0)
    recording = planted(n_runs=1).recordings[0]
    raw = recording.raw.copy().set_annotations(mne.Annotations([5], [1], ["BAD_pop"])).crop(2)
    raw.info["chs"][1]["cal"], raw.info["bads"] = 0.1, ["F7"]
    with parked.parked([replace(recording, raw=raw, targets=None)]) as (found,):
        assert not found.raw.preload and found.raw.info["bads"] == ["F7"]
        np.testing.assert_array_equal(found.raw.get_data(), raw.get_data())
        np.testing.assert_array_equal(
            found.raw.get_data([4, 1], 7, 90), raw.get_data([4, 1], 7, 90)
        )
        assert found.raw.annotations.onset - found.raw.first_time == [3]
    assert not found.raw.filenames[0].exists()
