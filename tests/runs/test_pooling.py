"""Leaving one subject out."""

from dataclasses import replace

import numpy as np
import pytest

import premov
from premov.runs.train import checked_tasks
from premov.windows import Windows


@pytest.fixture
def predict(planted, quick):
    """The predictions for S1, once ``change`` has been made to each recording."""

    def run(name, change):
        recordings = [change(r) or r for r in planted(n_subjects=3, n_runs=1).recordings]
        settings = quick(model="ridge", split="leave_one_subject_out")
        run = premov.train(premov.InMemory(recordings=recordings), settings, name)
        return run.table("predictions").query("subject == 'S1'")[["x_pred", "y_pred"]]

    return run


def test_the_size_of_a_persons_eeg_changes_nothing(predict):
    def amplify(recording):
        gain = {"S1": 8, "S2": 0.25, "S3": 1}[recording.subject]
        recording.raw.apply_function(lambda eeg: gain * eeg)

    np.testing.assert_allclose(predict("a", amplify), predict("b", lambda r: r), atol=1e-3)


def test_the_tested_persons_targets_change_nothing(predict):
    def spoil(recording):
        if recording.subject == "S1":
            values = 100 * recording.targets.values[:, ::-1]
            return replace(recording, targets=replace(recording.targets, values=values))

    np.testing.assert_array_equal(predict("a", spoil), predict("b", lambda r: r))


def test_validation_is_on_people_who_were_not_trained_on(planted, quick):
    (task,), _ = checked_tasks(
        planted(n_subjects=4, n_runs=1), quick(split="leave_one_subject_out")
    )
    for fold in task.folds:
        parts = (fold.train, fold.val, fold.test)
        people = [{task.signals.trials[i].recording.subject for i in part} for part in parts]
        assert sorted(name for part in people for name in part) == ["S1", "S2", "S3", "S4"]
        assert len(people[1]) == 1


def test_a_ridge_strength_is_chosen_across_whole_people():
    windows = Windows.stack(np.zeros((5, 1, 2)), np.zeros((5, 2, 1)), 1)
    folds = replace(windows, subjects=np.array(list("aaabb"))).inner_folds(5)
    assert [fold.tolist() for fold in folds] == [[0, 1, 2], [3, 4]]
