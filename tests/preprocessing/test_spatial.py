from dataclasses import replace

import mne
import numpy as np
import pytest

from premov.notes import Code
from premov.preprocessing.prepare import prepare
from premov.preprocessing.spatial import fit_spatial

BLINK = np.array([1, 1, 0.4, 0.4, 0.15, 0.1, 0.15, 0.05])
GAZE = np.array([-0.4, 0.4, -1, 1, -0.1, 0, 0.1, 0])


def fitted(recording, recipe):
    signals = prepare([recording], recipe, "position")
    return signals, *fit_spatial(signals.trials, signals.layout, recipe, 100.0, cache=False)


def blinking(recording, with_eog):
    t = recording.raw.times
    blinks = 3e-4 * np.exp(-(((t % 1.3 - 0.6) / 0.06) ** 2))
    eeg, names = recording.raw.get_data() + np.outer(BLINK, blinks), recording.raw.ch_names
    info = mne.create_info([*names, "VEOG"], 200, ["eeg"] * 8 + ["eog" if with_eog else "misc"])
    return replace(recording, raw=mne.io.RawArray(np.vstack([eeg, blinks]), info, verbose="error"))


def test_inputs_are_average_referenced_z_scores(planted, quick):
    recipe = quick({"preprocess.ica": "none"}).preprocess
    signals, spatial, _ = fitted(planted().recordings[0], recipe)
    band = np.hstack([t.recording.band[:, t.start : t.stop] for t in signals.trials]).astype(float)
    centred = band - band.mean(0)
    expected = (centred - centred.mean(1, keepdims=True)) / centred.std(1, keepdims=True)
    np.testing.assert_allclose(spatial(band), expected, atol=1e-5)


@pytest.mark.parametrize("method", ["picard", "infomax"])
def test_ica_removes_blinks_and_gaze_with_no_eog_channel(planted, quick, method):
    recording = blinking(planted(n_trials=20).recordings[0], with_eog=False)
    saccades = 5e-5 * np.sign(np.sin(2 * np.pi * 0.7 * recording.raw.times))
    recording.raw[:8] = recording.raw.get_data()[:8] + np.outer(GAZE, saccades)
    recipe = quick({"preprocess.zscore": False, "preprocess.ica_method": method}).preprocess
    _, spatial, notes = fitted(recording, recipe)
    assert np.abs(spatial.matrix @ BLINK).max() < 0.02e6
    assert np.abs(spatial.matrix @ GAZE).max() < 0.1e6
    assert spatial.matrix[4, 4] > 0.7e6
    assert [note.code for note in notes] == [Code.ICA_COMPONENT] * 2


def test_eog_regression_finds_the_planted_weights(planted, quick):
    changes = {"zscore": False, "ica": "none", "reference": "none", "eog_regression": True}
    recipe = replace(quick().preprocess, **changes)
    _, spatial, _ = fitted(blinking(planted().recordings[0], with_eog=True), recipe)
    np.testing.assert_allclose(spatial.matrix[:, -1] / 1e6, -BLINK, atol=0.02)
