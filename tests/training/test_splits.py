from dataclasses import replace

import numpy as np
import pytest

from premov import DataModule, InMemory, PremovError, configure
from premov.models.base import Model
from premov.preprocessing.signals import FilteredRecording, PreparedTrial
from premov.training.splits import make_folds


def trials(n=60):
    none = np.zeros((0, 0))
    return [
        PreparedTrial(
            FilteredRecording(f"S{i // 30}", f"R{i // 10 % 3}", "", 0, none, none, none),
            i,
            str(i // 5),
            0,
            1,
            np.eye(2)[[int(i % 4 == 0)]],
        )
        for i in range(n)
    ]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("holdout", [range(48, 60)]),
        ("kfold", [range(i, i + 12) for i in range(0, 60, 12)]),
        ("leave_one_run_out", [[*range(i, i + 10), *range(i + 30, i + 40)] for i in (0, 10, 20)]),
        ("leave_one_subject_out", [range(30), range(30, 60)]),
    ],
)
def test_each_split_tests_the_right_trials_and_validates_on_others(name, expected):
    folds = make_folds(trials(), configure(split=name).split, stratify=False)
    final = [[]] if len(expected) > 1 else []
    assert [fold.test.tolist() for fold in folds] == [list(test) for test in expected] + final
    for fold in folds:
        assert len(fold.val) > 0
        assert sorted([*fold.train, *fold.val, *fold.test]) == list(range(60))


def test_the_papers_split_is_234_30_30():
    (fold,) = make_folds(trials(294), configure(experiment="premovnet").split, stratify=False)
    assert (len(fold.train), len(fold.val), len(fold.test)) == (234, 30, 30)


def test_shuffled_folds_keep_each_classs_share():
    split = replace(configure(split="kfold").split, shuffle=True, repeats=3)
    *folds, _ = make_folds(trials(), split, stratify=True)
    assert [(fold.test % 4 == 0).sum() for fold in folds] == [3] * 15
    assert len({tuple(fold.test) for fold in folds}) == 15


def test_a_block_is_never_divided():
    split = replace(configure().split, shuffle=True, by="block")
    (fold,) = make_folds(trials(), split, stratify=False)
    for part in (fold.train, fold.val, fold.test):
        assert len(part) == 5 * len(set(part // 5))


@pytest.mark.parametrize(
    ("name", "n", "cause"),
    [
        ("holdout", 3, "2 trials left"),
        ("kfold", 4, "4 trials"),
        ("leave_one_run_out", 9, "one run"),
    ],
)
def test_too_few_trials_are_refused(name, n, cause):
    with pytest.raises(PremovError, match=f"S0 has {cause}"):
        make_folds(trials(n), configure(split=name).split, stratify=False)


def test_with_rest_no_training_window_comes_near_a_test_window(lifts, quick):
    recording = lifts(1)
    settings = quick({"include_rest": True, "split.shuffle": True, "preprocess.ica": "none"})
    fold = DataModule(InMemory(recordings=(recording,)), settings).fold_windows
    windows, trials = fold.train_val(Model(fold.shape)), fold.signals.trials
    learned = np.concatenate(
        [
            trials[i].start + np.flatnonzero(np.isfinite(windows.targets[a:b, 0]))
            for i, (a, b) in zip(fold.fold.train_val, windows.trials, strict=True)
        ]
    )
    tested = np.concatenate([np.arange(trials[i].start, trials[i].stop) for i in fold.fold.test])
    assert np.abs(learned[:, None] - tested).min() > 26 + 50  # a window, and half a second
    assert len(learned) + len(tested) > 0.95 * recording.raw.n_times / 2
