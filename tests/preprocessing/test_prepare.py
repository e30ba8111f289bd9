from dataclasses import replace

import mne
import numpy as np
import pytest

from premov import PremovError, Targets, Trial
from premov.folds.pooling import pool
from premov.notes import Code
from premov.preprocessing.prepare import prepare


@pytest.fixture
def recording(planted):
    return planted(n_runs=1).recordings[0]


def with_eeg(recording, change):
    eeg = recording.raw.get_data()
    change(eeg)
    return replace(recording, raw=mne.io.RawArray(eeg, recording.raw.info, verbose="error"))


@pytest.mark.parametrize(
    ("target", "unit", "formula"),
    [
        ("position", "cm", lambda t: [3 * np.sin(2 * t), 3 * np.cos(2 * t)]),
        ("velocity", "cm/s", lambda t: [6 * np.cos(2 * t), -6 * np.sin(2 * t)]),
        ("acceleration", "cm/s^2", lambda t: [-12 * np.sin(2 * t), -12 * np.cos(2 * t)]),
        ("speed", "cm/s", lambda t: [6 + 0 * t]),
    ],
)
def test_targets_follow_their_formula(recording, quick, target, unit, formula):
    t = recording.raw.times
    circle = Targets(3 * np.array([np.sin(2 * t), np.cos(2 * t)]), ("x", "y"), ("cm", "cm"))
    signals = prepare([replace(recording, targets=circle)], quick().preprocess, target)
    expected = np.transpose(formula(5 + np.arange(200) / 100))
    np.testing.assert_allclose(signals.trials[1].targets, expected, atol=0.01 * expected.max())
    assert signals.layout.units[0] == unit


def test_unknown_targets_are_masked_and_counted(recording, quick):
    recording.targets.values[0, 500:600] = np.nan
    recording.targets.values[:, 1000:1400] = np.nan
    signals = prepare([recording], quick().preprocess, "velocity")
    assert np.flatnonzero(np.isnan(signals.trials[0].targets).all(1)).tolist() == [*range(50, 100)]
    assert [(note.code, note.item) for note in signals.notes] == [
        (Code.TRIAL_DROPPED, "R1 trial 2"),
        (Code.SAMPLES_WITHOUT_TARGET, "50 of 1000"),
    ]


def test_one_trials_targets_never_reach_anothers(recording, quick):
    touching = replace(recording, trials=(Trial(1, 2, 4), Trial(2, 4, 6)))
    before = prepare([touching], quick().preprocess, "acceleration").trials[0].targets
    touching.targets.values[:, 800:1200] = 1e3
    after = prepare([touching], quick().preprocess, "acceleration").trials[0].targets
    np.testing.assert_array_equal(before, after)


def test_nan_in_the_eeg_is_bridged_and_not_scored(recording, quick):
    broken = with_eeg(recording, lambda eeg: eeg[4, 500:520].fill(np.nan))
    signals = prepare([broken], quick().preprocess, "position")
    assert np.isfinite(signals.trials[0].recording.band).all()
    assert np.flatnonzero(np.isnan(signals.trials[0].targets[:, 0])).tolist() == [*range(50, 85)]
    assert signals.notes[0].code is Code.BAD_STRETCH
    assert "NaN" in signals.notes[0].fields["description"]


def test_a_flat_channel_is_left_out_unless_the_recipe_needs_it(recording, quick):
    flat = with_eeg(recording, lambda eeg: eeg[5].fill(1e-5))
    signals = prepare([flat], quick().preprocess, "position")
    assert "Cz" not in signals.layout.eeg
    assert signals.notes[0] == Code.CHANNEL_DROPPED.note(channel="Cz", cause="flat in R1")
    with pytest.raises(PremovError, match="Cz is flat in R1"):
        prepare([flat], quick({"preprocess.channels": ["C3", "Cz"]}).preprocess, "position")


def test_a_missing_channel_is_named(recording, quick):
    with pytest.raises(PremovError, match=r"R1 has no channel CP3 \(closest: \"C3\"\)"):
        prepare([recording], quick({"preprocess.channels": ["CP3"]}).preprocess, "position")


def test_channels_are_matched_by_name_across_recordings_and_subjects(recording, quick):
    raw = recording.raw.copy().reorder_channels(recording.raw.ch_names[::-1])
    other = replace(recording, raw=raw.rename_channels(lambda name: f"EEG {name.upper()}"))
    recipe = quick().preprocess
    together = prepare([recording, other], recipe, "position")
    pooled, _ = pool(
        [prepare([subject], recipe, "position") for subject in (recording, other)], recipe
    )
    for signals in (together, pooled):
        np.testing.assert_allclose(
            signals.trials[0].recording.band, signals.trials[-1].recording.band
        )


def test_a_recording_with_no_trials_becomes_blocks_with_gaps(recording, quick):
    signals = prepare([replace(recording, trials=())], quick().preprocess, "position")
    assert not signals.has_trials
    assert [(t.start, t.stop) for t in signals.trials] == [
        (i, i + 150) for i in range(0, 2000, 200)
    ]


def test_overlapping_trials_are_refused(recording, quick):
    overlapping = replace(recording, trials=(Trial(1, 2, 5), Trial(2, 4, 6)))
    with pytest.raises(PremovError, match="Trials 1 and 2 of R1 overlap"):
        prepare([overlapping], quick().preprocess, "position")
