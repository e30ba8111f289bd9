"""Epochs and arrays from Python, and the error for any other object."""

import mne
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import premov

CHANNELS = ["Fz", "C3", "Cz", "C4", "Pz"]
STATED = {"sfreq": 100, "channels": CHANNELS, "eeg_unit": "uV", "target_units": "cm"}


def arrays(*shape):
    """EEG in microvolts [..., channels, samples], whose C3 carries x."""
    rng = np.random.default_rng(0)
    x = 5 * gaussian_filter1d(rng.normal(size=shape), 8)
    eeg = 5 * rng.normal(size=(*shape[:-1], len(CHANNELS), shape[-1]))
    eeg[..., 1, :] += 20 * x
    return eeg, x


def epochs(period_s, **keys):
    eeg, x = arrays(3000)
    info = mne.create_info([*CHANNELS, "x"], 100, ["eeg"] * 5 + ["misc"])
    raw = mne.io.RawArray(np.vstack([1e-6 * eeg, x]), info, verbose="error")
    events = np.c_[100 + np.arange(6) * round(100 * period_s), [0] * 6, [1, 2, 3] * 2]
    names = {"left/slow": 1, "left/fast": 2, "right": 3}
    return mne.Epochs(raw, events, names, -0.5, 1.99, verbose="error", **keys)


def test_each_epoch_is_a_labelled_trial_from_its_event_with_no_target_among_the_inputs():
    given = epochs(4)
    recordings = premov.from_raw(given, targets=["x"], run="a")
    data = given.get_data(verbose="error")
    np.testing.assert_array_equal([r.raw.get_data() for r in recordings], data[:, :5])
    np.testing.assert_allclose([r.targets.values for r in recordings], data[:, 5:])
    assert {(r.run, r.start_s) for r in recordings} == {("a", -0.5)}
    assert recordings[2].trials == (premov.Trial(3, 0, 2, "right"),)

    chosen = premov.from_raw(given, classes=["left"], epoch_s=(-0.2, 1))
    assert [r.trials for r in chosen] == [(premov.Trial(n, -0.2, 1, "left"),) for n in (1, 2, 4, 5)]
    with pytest.raises(premov.PremovError, match=r"No epoch is labelled up.*right"):
        premov.from_raw(given, classes=["up"])
    with pytest.raises(premov.PremovError, match=r"within \[-0.5, 2\]"):
        premov.from_raw(given, epoch_s=(0, 3))


def test_overlapping_epochs_share_no_sample_despite_their_baselines():
    recordings = premov.from_raw(epochs(2, baseline=(None, 0)), targets=["x"])
    assert [r.raw.n_times for r in recordings] == [200] * 5 + [250]
    assert [r.trials[0].stop_s for r in recordings] == [1.5] * 5 + [2]
    assert "5 epochs overlap" in recordings[0].notes[-1]


def test_epoched_arrays_train_and_no_filter_or_window_spans_two_epochs(quick):
    eeg, x = arrays(10, 200)
    x[3] = np.nan
    settings = quick({"preprocess.ica": "none"}, model="pls")

    def predictions(folder):
        recordings = premov.from_arrays(eeg, {"x": x}, **STATED)
        return premov.train(recordings, settings, folder).table("predictions")

    before = predictions("before")
    assert np.corrcoef(before.x, before.x_pred)[0, 1] > 0.7
    assert set(before.trial) == {9, 10}
    eeg[8] *= -1
    change = (predictions("after").x_pred - before.x_pred).abs().groupby(before.trial).max()
    assert change[9] > 1
    assert change[10] == 0


def test_continuous_arrays_keep_their_stated_units_trials_and_values():
    eeg, x = arrays(1000)
    stated = STATED | {"target_units": {"x": "cm", "grip": "N"}}
    trials = {"trials_s": [[1, 3], [4, 10]], "labels": np.array([-1, 1])}
    (recording,) = premov.from_arrays(eeg, {"x": x, "grip": x**2}, **stated, **trials)
    np.testing.assert_allclose(recording.raw.get_data(), eeg / 1e6)
    np.testing.assert_allclose(recording.targets.values, [x, x**2])
    assert recording.targets.units == ("cm", "N")
    assert recording.trials == (premov.Trial(1, 1, 3, "-1"), premov.Trial(2, 4, 10, "1"))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"eeg_unit": None}, "eeg_unit is None, and is never guessed"),
        ({"target_units": None}, "target_units is None, and is never guessed"),
        ({"eeg": np.zeros((1000, 5))}, r"give \[5, samples\]"),
        ({"eeg": [[1], [1, 2]]}, "not an array of real numbers"),
        ({"targets": np.zeros((1, 1000))}, "need names"),
        ({"targets": {"x": np.zeros(999)}}, "one value for each EEG sample"),
        ({"targets": {"Cz": np.zeros(1000)}}, "share a name"),
        ({"trials_s": [[100, 300]]}, "in seconds, from 0 to 10"),
        ({"trials_s": [[1, 3], [2, 4]]}, "no overlap"),
        ({"labels": ["a"]}, "1 labels for 0 trials"),
        ({"epoch_s": (0, 1)}, "no events for epoch_s"),
        ({"sfreq": 0}, "rate of 0 Hz"),
    ],
)
def test_arrays_that_are_unclear_are_refused(changes, cause):
    eeg, x = arrays(1000)
    with pytest.raises(premov.PremovError, match=cause):
        premov.from_arrays(**{"eeg": eeg, "targets": {"x": x}} | STATED | changes)


@pytest.mark.parametrize("command", ["train", "tune", "adapt", "evaluate", "explain"])
def test_any_other_object_gets_an_error_that_names_both(command, quick):
    eeg, x = arrays(100)
    for data in (epochs(4), eeg, (eeg, x), "data/lab", {"eeg": eeg}, None):
        is_fit = command in ("train", "tune")
        arguments = (data, quick()) if is_fit else ("pretrained:imagery", data)
        with pytest.raises(premov.PremovError, match=r"from_raw.*Epochs.*from_arrays"):
            getattr(premov, command)(*arguments, "run")
