"""One run that has another gain or another rate than the rest."""

from dataclasses import replace

import mne
import numpy as np
import pytest

import premov
from premov import InMemory, Recording, Targets, Trial
from premov.evaluation.replay import replay
from premov.notes import Code
from premov.preprocessing.epochs import prepare_epochs
from premov.preprocessing.prepare import prepare
from premov.preprocessing.rates import resampled
from premov.preprocessing.screening import gain_notes
from premov.reporting.run_cautions import cautions

NAMES = ["Fz", "C3", "Cz", "C4"]
TRIALS = tuple(Trial(i + 1, 2 + 2 * i, 3.5 + 2 * i, "ab"[i % 2]) for i in range(8))


def run(number, sfreq=200, gain=1.0, change=lambda eeg, times_s: eeg):
    """Twenty seconds of waves below 30 Hz, which are the same at any rate. C3 has the hand."""
    rng, times_s = np.random.default_rng(number), np.arange(20 * sfreq) / sfreq
    hz, phases = rng.uniform(1, 30, (4, 40, 1)), rng.uniform(0, 7, (4, 40, 1))
    eeg, x = np.sin(2 * np.pi * hz * times_s + phases).sum(1), np.sin(2 * times_s + number)
    eeg[1] += 20 * x
    info = mne.create_info(NAMES, sfreq, "eeg")
    raw = mne.io.RawArray(1e-6 * gain * change(eeg, times_s), info, verbose="error")
    return Recording(
        raw, "1", f"R{number}", f"R{number}", Targets(x[None], ("x",), ("cm",)), TRIALS
    )


@pytest.mark.parametrize(
    ("gains", "expected"),
    [
        ((1, 1 / 12, 1), [("R1", 12, "smaller")]),
        ((1, 1, 1, 1, 2.4), [("R4", 2.4, "larger")]),
        ((1, 4), [("R0", 4, "smaller")]),
        ((1, 1.2, 0.8), []),
    ],
)
def test_a_wrong_gain_is_named(gains, expected):
    notes = gain_notes([run(i, gain=gain) for i, gain in enumerate(gains)], NAMES)
    assert all(note.code is Code.GAIN_MISMATCH for note in notes)
    fields = [note.fields for note in notes]
    actual = [(f["run"], pytest.approx(f["factor"], rel=0.2), f["direction"]) for f in fields]
    assert actual == expected


def test_a_large_rhythm_is_no_gain():
    eyes_closed = run(1, change=lambda eeg, times_s: eeg + 50 * np.sin(2 * np.pi * 10 * times_s))
    assert not gain_notes([run(0), eyes_closed], NAMES)


@pytest.mark.parametrize("sfreq", [128, 500])
@pytest.mark.parametrize("classes", [False, True])
def test_a_run_at_another_rate_gives_the_same_signals(quick, sfreq, classes):
    settings = quick({"classify.epoch_s": [0, 1.5]})

    def signals(rate):
        runs = [run(0, rate), run(1), run(2)]
        if classes:
            return prepare_epochs(runs, settings.preprocess, settings.classify)
        return prepare(runs, settings.preprocess, "position")

    odd, usual = signals(sfreq), signals(200)
    assert odd.layout == usual.layout
    note = next(note for note in odd.notes if note.item == "R0")
    assert (note.code, note.fields["sfreq"]) == (Code.RESAMPLED_RUN, sfreq)
    for actual, expected in zip(odd.trials, usual.trials, strict=True):
        np.testing.assert_allclose(actual.recording.band, expected.recording.band, atol=1e-6)
        np.testing.assert_allclose(actual.targets, expected.targets, atol=0.02)


def test_resampling_keeps_a_loss_to_its_own_samples():
    eeg = np.ones((2, 100))
    eeg[0, 40:50] = np.nan
    np.testing.assert_allclose(resampled(eeg, 500, 250, causal=True), eeg[:, ::2])


def test_a_device_is_trained_and_replayed_on_two_rates_without_reading_ahead(device_settings):
    settings, runs = device_settings(), [run(0), run(1), run(2, 500)]
    folder = premov.train(InMemory(recordings=runs), settings, "run")
    decoder = premov.load_decoder(folder.path)
    assert decoder.sfreq == 200
    assert folder.table("predictions")[["x", "x_pred"]].corr().iloc[0, 1] > 0.7

    changed = run(
        2, 500, change=lambda eeg, times_s: eeg + 30 * np.c_[[0, 1, 0, 0]] * (times_s > 9)
    )
    rows = []
    for recording in (runs[2], changed):
        decoded = replay(decoder, [replace(recording, trials=TRIALS[3:5])], settings)[1]
        rows.append(np.concatenate([t.predicted[t.time_s <= 9] for t in decoded]))
    np.testing.assert_allclose(*rows, atol=1e-7)


def test_a_run_whose_channels_have_other_names_points_to_the_renaming(quick):
    runs, recipe = [run(0), run(1)], quick().preprocess
    runs[1].raw.rename_channels({"C3": "C3-A2"})
    note = next(note for note in prepare(runs, recipe, "position").notes if note.item == "R1")
    assert note.code is Code.CHANNELS_RENAMED
    assert note.fields["description"].startswith(
        "it has C3-A2 where R0 has C3. If they are the same electrodes"
    )
    runs[1].raw.rename_channels(lambda name: f"{name}-LE")
    with pytest.raises(premov.PremovError, match=r"R1 shares no usable EEG channel.*data\.rename"):
        prepare(runs, recipe, "position")


@pytest.mark.parametrize("sign", [1, -1])
def test_a_run_whose_eeg_has_the_other_sign_is_named(planted, quick, sign):
    *others, last = planted(n_runs=4, n_trials=7).recordings
    last = replace(last, raw=last.raw.copy().apply_function(lambda eeg: sign * eeg))
    settings = quick({"preprocess.ica": "none"}, split="leave_one_run_out")
    run = premov.train(InMemory(recordings=[*others, last]), settings, "run")
    briefs = [caution.brief for caution in cautions(run) if "against the hand" in caution.brief]
    assert [brief[:11] for brief in briefs] == ["In R4 of S1"] * (sign < 0)
