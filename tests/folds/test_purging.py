"""No training window reads a held-out trial."""

from dataclasses import replace

import mne
import numpy as np
import pytest
import torch
from torch import nn

import premov
from premov.notes import Code, Note

AS_IT_IS = {
    **{f"preprocess.{key}": None for key in ("highpass_hz", "lowpass_hz", "target_lowpass_hz")},
    **{"preprocess.band_hz": [None, None], "preprocess.reference": "none"},
    **{"preprocess.ica": "none", "preprocess.zscore": False, "split.shuffle": True},
    **{"window.lag_ms": 1000, "trainer.batch_size": 2, "trainer.epoch_fraction": 1},
}


class Recurrent(nn.Conv1d):
    def step(self, x, state):
        return self(x), torch.zeros(1)


def adjacent_trials(n_trials, length_s=3):
    """The first channel counts the samples, in hundredths of a µV."""
    rng, n = np.random.default_rng(0), 100 * length_s * n_trials
    eeg = np.array([np.arange(n) / 100, 10 * rng.normal(size=n)])
    raw = mne.io.RawArray(1e-6 * eeg, mne.create_info(["C3", "C4"], 100, "eeg"), verbose="error")
    targets = premov.Targets(rng.normal(size=(1, n)), ("x",), ("cm",))
    trials = tuple(premov.Trial(i + 1, length_s * i, length_s * (i + 1)) for i in range(n_trials))
    return premov.InMemory(recordings=[premov.Recording(raw, "S1", "R1", "R1", targets, trials)])


def samples(batches):
    return np.unique(torch.cat([(100 * x[:, 0]).round().flatten() for x, _ in batches]).numpy())


@pytest.mark.parametrize("network", [None, nn.Conv1d(2, 1, 1), Recurrent(2, 1, 1)], ids=str)
@pytest.mark.parametrize("include_rest", [False, True])
def test_training_validation_and_test_windows_stay_half_a_second_apart(
    quick, network, include_rest
):
    settings = quick(AS_IT_IS | {"include_rest": include_rest, "preprocess.channels": ["C3", "C4"]})
    data = premov.DataModule(adjacent_trials(30), settings)
    if network:
        premov.build_model(network, data)
    train, val, test = map(
        samples, (data.train_dataloader(), data.val_dataloader(), data.test_dataloader())
    )
    for first, second in ((train, test), (train, val), (val, test)):
        assert np.abs(first[:, None] - second).min() > 50
    assert len(train) > 0.5 * 9000


def with_other_test_eeg(dataset, settings):
    fold = premov.DataModule(dataset, settings).fold_windows
    (recording,) = dataset.recordings
    eeg = recording.raw.get_data()
    for trial in (fold.signals.trials[i] for i in fold.fold.test):
        eeg[1, trial.start : trial.stop] *= -1.5
    raw = mne.io.RawArray(eeg, recording.raw.info, verbose="error")
    return premov.InMemory(recordings=[replace(recording, raw=raw)])


@pytest.mark.parametrize("model", ["long_ridge", "fusion_net", "kalman"])
def test_a_model_that_reads_beyond_the_window_is_guarded_by_what_it_reads(quick, model):
    settings = quick(AS_IT_IS | {"window.lag_ms": 50, "preprocess.channels": ["C4"]}, model=model)
    dataset = adjacent_trials(30, length_s=6)
    runs = [
        premov.train(data, settings, name)
        for name, data in (("a", dataset), ("b", with_other_test_eeg(dataset, settings)))
    ]
    weights = [premov.load_decoder(run.path).parts.model.state_dict() for run in runs]
    torch.testing.assert_close(*weights, rtol=0, atol=0)
    val, test = (
        [r.table("results").query(f"split == '{s}'") for r in runs] for s in ("val", "test")
    )
    assert val[0].equals(val[1]) and not test[0].equals(test[1])


def test_with_few_trials_the_guard_narrows_and_says_so(quick):
    changes = {"split.shuffle": False, "split.test_fraction": 0.5, "preprocess.channels": ["C4"]}
    settings, dataset = quick(AS_IT_IS | changes, model="long_ridge"), adjacent_trials(6)
    notes = premov.train(dataset, settings, "run").table("notes")
    expected = Code.HELD_OUT_READS_TRAINING.note(split="test")
    assert expected in [Note.from_row(row) for row in notes.to_dict("records")]


def test_a_validation_trial_that_lies_just_after_a_test_trial_is_replaced(planted, quick):
    settings = quick({"preprocess.ica": "none", "audit": True}, model="long_ridge", split="kfold")
    results = premov.train(planted(n_runs=1, n_trials=10), settings, "run").table("results")
    assert results.query("split == 'val'").fold.nunique() == 5
