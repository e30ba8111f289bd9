"""Leaving one subject out."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import premov
from premov.folds.windows import Windows
from premov.runs.fitting import load_tasks


@pytest.fixture
def predict(planted, quick):
    """Return a function that applies ``change`` to each recording, and predicts for S1."""

    def run(name, change):
        recordings = [change(r) or r for r in planted(n_subjects=3, n_runs=1).recordings]
        settings = quick(model="ridge", split="leave_one_subject_out")
        run = premov.train(premov.InMemory(recordings=recordings), settings, name)
        return run.table("predictions").query("subject == 'S1'")[["x_pred", "y_pred"]]

    return run


def test_the_amplitude_of_a_subjects_eeg_changes_nothing(predict):
    def amplify(recording):
        gain = {"S1": 8, "S2": 0.25, "S3": 1}[recording.subject]
        recording.raw.apply_function(lambda eeg: gain * eeg)

    np.testing.assert_allclose(predict("a", amplify), predict("b", lambda r: r), atol=1e-3)


def test_the_test_subjects_targets_change_nothing(predict):
    def corrupt(recording):
        if recording.subject == "S1":
            values = 100 * recording.targets.values[:, ::-1]
            return replace(recording, targets=replace(recording.targets, values=values))

    np.testing.assert_array_equal(predict("a", corrupt), predict("b", lambda r: r))


def test_validation_is_on_subjects_who_were_not_trained_on(planted, quick):
    (task,), _ = load_tasks(planted(n_subjects=4, n_runs=1), quick(split="leave_one_subject_out"))
    for fold in task.folds:
        parts = (fold.train, fold.val, fold.test)
        subjects = [{task.signals.trials[i].recording.subject for i in part} for part in parts]
        assert sorted(name for part in subjects for name in part) == ["S1", "S2", "S3", "S4"]
        assert len(subjects[1]) == 1


def test_a_ridge_strength_is_chosen_across_whole_subjects():
    windows = Windows.stack(np.zeros((5, 1, 2)), np.zeros((5, 2, 1)), 1)
    folds = replace(windows, subjects=np.array(list("aaabb"))).inner_folds(5)
    assert [fold.tolist() for fold in folds] == [[0, 1, 2], [3, 4]]


def test_a_new_subjects_test_trials_do_not_affect_their_preprocessing(predict):
    def amplify_the_end(recording):
        if recording.subject == "S1":
            recording.raw.apply_function(
                lambda eeg: eeg * np.where(np.arange(4000) < 3380, 1, 1.01)
            )

    perturbed, original = predict("a", amplify_the_end), predict("b", lambda r: r)
    assert len(perturbed) == 3 * 200  # the other three trials fitted the preprocessing
    np.testing.assert_allclose(perturbed[:400], original[:400], atol=1e-5)
    assert not np.allclose(perturbed[400:], original[400:], atol=1e-2)


def test_a_pool_is_validated_through_the_cleaning_that_is_stored(planted, quick):
    dataset = planted(n_subjects=2, n_runs=1, n_trials=12)
    dataset.recordings[0].raw.apply_function(lambda eeg: 3 * eeg)
    settings = quick({"pool": True, "refit": False, "preprocess.ica": "none"}, model="ridge")
    run, data = premov.train(dataset, settings, "run"), premov.DataModule(dataset, settings)
    decoder, fold = premov.load_decoder("run"), data.fold_windows
    reported = run.table("results").query("split == 'val' and metric == 'rmse' and target == 'x'")
    errors = []
    for recording, rmse in zip(dataset.recordings, reported.value, strict=True):
        rows = decoder(recording.raw.get_data()).numpy()
        trials = [fold.signals.trials[i] for i in fold.fold.val]
        val_trials = [t for t in trials if t.recording.subject == recording.subject]
        errors.append(
            np.concatenate([rows[t.start : t.stop, 0] - t.targets[:, 0] for t in val_trials])
        )
        assert rmse == pytest.approx(np.sqrt(np.mean(errors[-1] ** 2)), rel=1e-3)
    val = fold.fit_data(decoder.parts.model).val  # used for early stopping
    predicted = decoder.parts.model(torch.tensor(val.at(val.index())))[:, 0, 0].numpy()
    error = (predicted - val.targets[val.index(), 0]) * fold.scaling.gain[0]
    np.testing.assert_allclose(error, np.concatenate(errors), atol=1e-2)
