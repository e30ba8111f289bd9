"""Targets from annotations."""

import mne
import numpy as np
import pytest

import premov
from premov import InMemory, PremovError

CUES = {"active": {"T1": 1, "T2": 1}, "side": {"T1": -1, "T2": 1}}


def cued(n_cues=24, duration_s=2.0, seed=0, beat=0.0):
    """Cues every 4 s from 3 s on. C3 holds only their ``beat``, whatever the side."""
    rng = np.random.default_rng(seed)
    time_s = np.arange(200 * (4 * n_cues + 3)) / 200
    eeg = rng.normal(size=(3, len(time_s)))
    eeg[0] += beat * np.sin(2 * np.pi * (time_s - 3) / 4)
    info = mne.create_info(["C3", "Cz", "C4"], 200, "eeg")
    raw = mne.io.RawArray(1e-5 * eeg, info, verbose="error")
    names = rng.permutation(["T1", "T2"] * (n_cues // 2))
    return raw.set_annotations(mne.Annotations(3 + 4 * np.arange(n_cues), duration_s, names))


def expected(raw, time_s, start_s=0, stop_s=2):
    side = np.zeros(len(time_s))
    for onset_s, name in zip(raw.annotations.onset, raw.annotations.description, strict=True):
        inside = (time_s > onset_s + start_s - 1e-6) & (time_s < onset_s + stop_s - 1e-6)
        side[inside] = CUES["side"][name]
    return side


def test_steps_and_rests_are_scored_unsmoothed_and_a_beat_earns_timing_alone(quick):
    raw = cued(beat=1.0)
    dataset = InMemory(recordings=[premov.from_raw(raw, cues=CUES)])
    settings = quick({"audit": True, "preprocess.ica": "none"}, model="ridge", split="kfold")
    run = premov.train(dataset, settings, "run")
    rows = run.table("predictions")
    np.testing.assert_allclose(rows.time_s, np.arange(9900) / 100, atol=1e-6)
    np.testing.assert_array_equal(rows.side, expected(raw, rows.time_s))
    np.testing.assert_array_equal(rows.active, rows.side.abs())
    assert run.table("audit").verdict.tolist() == ["timing", "none"]
    with pytest.raises(PremovError, match="Cues have no velocity"):
        premov.train(dataset, settings.replace({"target": "velocity"}), "velocity")


def test_instant_triggers_need_an_epoch_which_then_is_the_cue():
    raw = cued(duration_s=0).crop(1)  # its first sample is no longer at time 0
    with pytest.raises(PremovError, match=r"no duration. Set data.epoch_s"):
        premov.from_raw(raw, cues=CUES)
    recording = premov.from_raw(raw, cues=CUES, epoch_s=[0.5, 1.5])
    np.testing.assert_array_equal(
        recording.targets.values[1], expected(raw, raw.times + 1, 0.5, 1.5)
    )


def test_a_misspelt_cue_is_not_taken_for_rest():
    with pytest.raises(PremovError, match=r"marked T3. Set data.cues from: T1, T2"):
        premov.from_raw(cued(), cues={"side": {"T1": -1, "T3": 1}})
    with pytest.raises(PremovError, match="marked T3"):
        premov.from_raw(cued(), cues={"side": {"T1": -1, "T3": 1}}, classes=["T1", "T2"])


def test_a_source_without_annotations_takes_its_cues_from_its_trials_labels(quick):
    keys = {"subjects": [1], "n_runs": 1, "n_trials": 6}
    (recording,) = premov.open_dataset("simulated_fast_slow_rest", **keys | {"n_runs": 1}).load(
        "S1"
    )
    label = recording.trials[0].label
    dataset = premov.open_dataset("simulated_fast_slow_rest", cues={"go": {label: 2}}, **keys)
    settings = quick({"preprocess.ica": "none", "split.test_fraction": 0.3}, model="ridge")
    rows = premov.train(dataset, settings, "run").table("predictions")
    cues = [trial for trial in recording.trials if trial.label == label]
    is_on = np.any([rows.time_s.between(t.start_s - 0.002, t.stop_s - 0.002) for t in cues], 0)
    assert np.mean(rows.go == 2 * is_on) > 0.995 and 0 < is_on.mean() < 1


def test_a_device_rests_wherever_no_cue_is_shown(device_settings):
    dataset = InMemory(recordings=[premov.from_raw(cued(beat=3.0), cues=CUES)])
    run = premov.train(dataset, device_settings(), "run")
    rows = run.table("predictions")
    assert rows.at_rest.equals(rows.active == 0) and 0.4 < rows.at_rest.mean() < 0.6
    assert (rows.moving == (rows.active == 1)).mean() > 0.75


def test_trials_of_ones_own_leave_the_cues_their_durations():
    raw = cued()
    recording = premov.from_raw(raw, cues=CUES, trials=["T1", "T2"], epoch_s=[-1, 3])
    np.testing.assert_array_equal(recording.targets.values[1], expected(raw, raw.times))
