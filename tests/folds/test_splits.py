from dataclasses import replace

import numpy as np
import pytest

from premov import PremovError, configure
from premov.folds.splits import make_folds
from premov.preprocessing.signals import FilteredRecording, PreparedTrial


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
