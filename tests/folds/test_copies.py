"""The same EEG under two names is decoded once, and EEG that is only alike is left alone."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy.signal import resample_poly

import premov
from premov import InMemory, PremovError, Recording, Targets, Trial
from premov.folds.copies import without_copies
from premov.folds.tasks import make_tasks
from premov.notes import Code

NAMES, SFREQ = ["Fz", "C3", "Cz", "C4"], 200
# Each run is 30 s of four channels of EEG, and the hand.
A, B, C = np.random.default_rng(0).normal(size=(3, 5, 30 * SFREQ)).cumsum(2)


def run(name, values, subject="1", sfreq=SFREQ, names=NAMES, trials=()):
    raw = mne.io.RawArray(1e-6 * values[:4], mne.create_info(names, sfreq, "eeg"), verbose="error")
    return Recording(raw, subject, name, name, Targets(values[4:], ("x",), ("cm",)), trials)


def deduplicate(*recordings):
    kept, _, notes = without_copies(recordings)
    spans = [
        (recording.name, round(recording.start_s), round(recording.duration_s))
        for recording in kept
    ]
    return spans, list(notes)


def test_a_copy_is_found_though_c3_and_c4_are_flat():
    flat = B * np.c_[[1, 0, 1, 0, 1]]
    assert deduplicate(run("b", flat), run("copy", flat))[0] == [("b", 0, 30)]


@pytest.mark.parametrize(
    ("copy", "length_s"),
    [
        (run("copy", B), 30),
        (run("copy", 1000 * B.round(1) + 7), 30),
        (run("copy", B[[3, 2, 1, 0, 4]], names=["c4", "CZ", "EEG C3", "Fz"]), 30),
        (run("copy", np.vstack([B[:4] - B[:4].mean(0), B[4]])), 30),
        (run("copy", B[:, 1001:3001]), 10),
        (run("copy", resample_poly(B, 5, 4, axis=1, padtype="line"), sfreq=250), 30),
    ],
    ids=["same", "unit", "order", "reference", "cropped", "resampled"],
)
def test_a_copy_is_left_out(copy, length_s):
    spans, (note,) = deduplicate(run("a", A), run("b", B), copy)
    assert spans == [("a", 0, 30), ("b", 0, 30)]
    assert note.code is Code.COPY_DROPPED
    assert note.fields == {
        "run": "copy",
        "source": "b",
        "seconds": pytest.approx(length_s, abs=0.5),
    }


def test_a_merged_file_keeps_only_what_its_parts_lack():
    spans, _ = deduplicate(run("all", np.hstack([A, C, B])), run("a", A), run("b", B))
    assert spans == [("all", 30, 30), ("a", 0, 30), ("b", 0, 30)]


def test_runs_that_overlap_keep_their_own_samples_and_trials():
    trials = tuple(Trial(i + 1, 1 + 4 * i, 3 + 4 * i) for i in range(5))
    (_, later), _, _ = without_copies([run("a", A[:, :4000]), run("b", A[:, 2000:], trials=trials)])
    assert [trial.number for trial in later.trials] == [4, 5]
    np.testing.assert_array_equal(later.raw.get_data(), 1e-6 * A[:4, 4000:])
    np.testing.assert_array_equal(later.targets.values, A[4:, 4000:])


def test_a_file_that_holds_a_run_twice_keeps_the_first():
    spans, (note,) = deduplicate(run("a", np.hstack([A, B, A])))
    assert spans == [("a", 0, 60)]
    assert (note.code, note.fields["source"]) == (Code.COPY_DROPPED, "an earlier part of it")


def test_the_same_eeg_with_other_targets_is_a_warning():
    spans, (note,) = deduplicate(run("a", A), run("b", np.vstack([A[:4], np.roll(A[4], 3000)])))
    assert len(spans) == 2
    assert note == Code.COPY_WITH_OTHER_TARGETS.note(run="b", source="a")


def test_one_raw_may_give_other_trials_to_each_recording():
    first, second = (run(str(s), A, trials=(Trial(1, s, s + 10),)) for s in (0, 15))
    assert deduplicate(first, second) == ([("0", 0, 30), ("15", 0, 30)], [])


@pytest.mark.parametrize("hz", [1, 10, 50])
@pytest.mark.parametrize("size", [10, 1e3, 1e9])
def test_a_wave_that_all_runs_share_is_no_copy(hz, size):
    wave = size * np.outer([0, 1, 0, 0, 0], np.sin(2 * np.pi * hz * np.arange(30 * SFREQ) / SFREQ))
    assert not deduplicate(run("a", A + wave), run("b", B + wave), run("c", C + wave))[1]


CAP = ["C3", "C4", "Cz", "Fz", "P3", "P4", "Pz", "Oz"]


def stimulation(kind, n_chans):
    """An artefact [channels, samples] that is far larger than the EEG, and the same in each run."""
    rng, t = np.random.default_rng(1), np.arange(30 * SFREQ) / SFREQ
    pulses = np.zeros(len(t))
    pulses[rng.integers(40, 90, 60).cumsum()] = rng.uniform(1, 3, 60)
    if kind == "bursts on every channel":  # each with its own waveform
        return rng.normal(size=(n_chans, len(t))) * (t % 4 < 2)
    sources = {
        "pulses": [pulses],
        "modulated sine": [np.sin(2 * np.pi * 12 * t) * (1.2 + np.sin(2 * np.pi * 0.13 * t))],
        "noise": rng.normal(size=(1, len(t))),
        "two sources": rng.normal(size=(2, len(t))),
        "one train at each trial": [np.tile(rng.normal(size=6 * SFREQ), 5) * (t % 6 < 4)],
    }[kind]
    return rng.normal(size=(n_chans, len(sources))) @ sources


def stimulated_runs(kind, size, n_chans=8):
    info = mne.create_info(CAP[:n_chans], SFREQ, "eeg")
    background = np.random.default_rng(2).normal(size=(3, n_chans, 30 * SFREQ)).cumsum(2)
    for i, eeg in enumerate(background + size * stimulation(kind, n_chans)):
        raw = mne.io.RawArray(1e-6 * eeg, info, verbose="error")
        yield Recording(raw, "1", f"run{i}", f"run{i}")


@pytest.mark.parametrize("size", [100, 1e4])
@pytest.mark.parametrize(
    ("kind", "n_chans"),
    [
        *(("pulses", 8), ("pulses", 2), ("noise", 8), ("noise", 4), ("two sources", 8)),
        *(("one train at each trial", 8), ("bursts on every channel", 8)),
    ],
)
def test_an_artefact_that_runs_share_is_no_copy_and_hides_none(kind, n_chans, size):
    runs = list(stimulated_runs(kind, size, n_chans))
    whole = [(f"run{i}", 0, 30) for i in range(3)]
    assert deduplicate(*runs) == (whole, [])
    spans, (note,) = deduplicate(*runs, replace(runs[1], run="copy", name="copy"))
    assert spans == whole
    assert (note.fields["run"], note.fields["source"]) == ("copy", "run1")


@pytest.mark.parametrize("size", [100, 1e3, 1e4])
def test_a_modulated_sine_that_runs_share_is_no_copy(size):
    assert not deduplicate(*stimulated_runs("modulated sine", size))[1]


def test_an_artefact_that_subjects_share_does_not_stop_a_pool(quick):
    targets = Targets(A[4:], ("x",), ("cm",))
    runs = [replace(r, subject=r.run, targets=targets) for r in stimulated_runs("noise", 100)]
    settings = quick({"pool": True})
    _, notes = make_tasks(InMemory(recordings=runs), [r.run for r in runs], settings, False)
    assert Code.COPY_BETWEEN_SUBJECTS not in {note.code for _, note in notes}


def test_without_checks_a_copy_stays(quick):
    data = InMemory(recordings=[run("a", A), run("b", A), run("c", A, "2")])
    tasks, notes = make_tasks(data, ["1", "2"], quick({"preprocess.checks": False}), False)
    assert {trial.recording.run for trial in tasks[0].signals.trials} == {"a", "b"}
    assert not notes


def test_a_run_under_two_subjects_is_a_warning_and_stops_a_pool(quick):
    data = InMemory(recordings=[run("a", A), run("b", B), run("c", C, "2"), run("d", B, "2")])
    _, [(subject, note)] = make_tasks(data, ["1", "2"], quick(), False)
    assert subject == "2"
    assert note == Code.COPY_BETWEEN_SUBJECTS.note(recording="d", source="b", subject="1")
    with pytest.raises(PremovError, match="b of subject 1 and d of subject 2 hold the same EEG"):
        make_tasks(data, ["1", "2"], quick({"pool": True}), False)


def test_a_split_that_a_copy_leaves_too_little_for_names_the_copy(quick):
    data = InMemory(recordings=[run("a", A), replace(run("a", A), run="b", name="b")])
    with pytest.raises(PremovError, match=r"b: 30 s of it are a copy of a.* has one run"):
        make_tasks(data, ["1"], quick(split="leave_one_run_out"), False)


def test_separately_stored_trials_are_no_copies(real_data):
    dataset = premov.open_dataset("iackd", root=real_data / "iackd")
    assert not deduplicate(*dataset.load(dataset.find_subjects()[0]))[1]
