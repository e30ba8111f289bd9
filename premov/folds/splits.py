"""Splits by trial, block, run or subject, never by window."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from premov.config.settings import Split
from premov.errors import PremovError
from premov.preprocessing.signals import PreparedTrial

_MIN_TRAINING_UNITS = 3  # one for validation, and two for the inner cross-validation
_UNLABELLED_S = 60


@dataclass(frozen=True, eq=False)
class Fold:
    """Indices into the list of trials. The final fit, on all the data, has no ``test``.

    ``unlabelled`` trials supply only EEG, to fit the cleaning of a held-out subject.
    """

    name: str
    train: np.ndarray
    val: np.ndarray
    test: np.ndarray
    unlabelled: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    @property
    def train_val(self) -> np.ndarray:
        """Every trial that the fit may see."""
        return np.union1d(self.train, self.val)


def make_folds(trials: Sequence[PreparedTrial], split: Split, stratify: bool) -> list[Fold]:
    """Return the test folds, followed by the final fit unless there is only one fold.

    With ``stratify``, random draws preserve the class proportions.
    """
    rng = np.random.default_rng(split.seed)
    units = _numbered([_split_unit(i, trial, split) for i, trial in enumerate(trials)])
    classes = np.array([trial.targets[0].argmax() if stratify else 0 for trial in trials])
    subjects = _numbered([trial.recording.subject for trial in trials])
    tests = list(_test_masks(trials, units, classes, split, rng))
    folds = []
    if len(tests) != 1:
        tests.append(("all", np.zeros(len(trials), bool)))
    for name, test in tests:
        remaining = _shuffled(units[~test], classes[~test], rng)
        if len(remaining) < _MIN_TRAINING_UNITS:
            raise _too_few(trials, split, f"{len(remaining)} {split.by}s left to train on", 3)
        n_val = _n_validation(len(remaining), split)
        val = np.isin(units, remaining[:n_val]) & ~test
        if split.name == "leave_one_subject_out" and len(set(subjects[~test])) > 1:
            val = _validation_subjects(subjects, ~test, split, rng)
        folds.append(Fold(name, *map(np.flatnonzero, (~test & ~val, val, test))))
    return folds


def pooled_folds(trials: Sequence[PreparedTrial], split: Split, stratify: bool) -> list[Fold]:
    """Split each subject separately, and join every subject's fold i into fold i.

    A subject with fewer runs than the others only contributes training data to the remaining folds.
    """
    subjects = _numbered([trial.recording.subject for trial in trials])
    per_subject = []
    for subject in np.unique(subjects):
        indices = np.flatnonzero(subjects == subject)
        folds = make_folds([trials[i] for i in indices.tolist()], split, stratify)
        per_subject.append(
            [Fold(f.name, indices[f.train], indices[f.val], indices[f.test]) for f in folds]
        )
    pooled = []
    for i in range(max(map(len, per_subject))):
        folds = [subject_folds[min(i, len(subject_folds) - 1)] for subject_folds in per_subject]
        name = folds[0].name if len({fold.name for fold in folds}) == 1 else str(i)
        parts = (
            np.concatenate([getattr(f, key) for f in folds]) for key in ("train", "val", "test")
        )
        pooled.append(Fold(name, *parts))
    if not split.val_subjects or len(per_subject) == 1:
        return pooled
    all_trials = np.ones(len(trials), bool)
    rng = np.random.default_rng(split.seed)
    is_val = _validation_subjects(subjects, all_trials, split, rng)
    seen = [fold.train_val for fold in pooled]
    return [
        replace(fold, train=indices[~is_val[indices]], val=indices[is_val[indices]])
        for fold, indices in zip(pooled, seen, strict=True)
    ]


def limit_training_minutes(
    trials: Sequence[PreparedTrial], fold: Fold, split: Split, sfreq: float
) -> Fold:
    """Restrict the fold's training data to each subject's first ``split.train_minutes``."""
    assert split.train_minutes
    subjects = _numbered([trial.recording.subject for trial in trials])
    rng = np.random.default_rng(split.seed)
    train, val = [], []
    for subject in np.unique(subjects[fold.train_val]):
        indices = fold.train_val[subjects[fold.train_val] == subject]
        ends_s = np.cumsum([trials[i].stop - trials[i].start for i in indices]) / sfreq
        first = indices[ends_s <= 60 * split.train_minutes + 1e-6]
        if len(first) < _MIN_TRAINING_UNITS:
            raise PremovError(
                f"split.train_minutes={split.train_minutes:g} holds {len(first)} trials of subject "
                f"{trials[indices[0]].recording.subject}, and a fit needs 3. Raise it."
            )
        is_val = np.isin(first, fold.val)
        is_mixed = 0 < np.isin(indices, fold.val).sum() < len(indices)
        if is_mixed and len(first) < len(indices):  # redraw the validation trials
            is_val = rng.permutation(len(first)) < _n_validation(len(first), split)
        train.append(first[~is_val])
        val.append(first[is_val])
    return replace(fold, train=np.concatenate(train), val=np.concatenate(val))


def first_minute(trials: Sequence[PreparedTrial], among: np.ndarray, sfreq: float) -> np.ndarray:
    """Return the first of the indices ``among``, until their trials hold a minute of EEG."""
    before = np.cumsum([0, *(trials[i].stop - trials[i].start for i in among[:-1])])
    return among[before < _UNLABELLED_S * sfreq]


def with_unscored_minute(trials: Sequence[PreparedTrial], fold: Fold, sfreq: float) -> Fold:
    """Reserve a held-out subject's first minute, or first half if less, to fit their cleaning."""
    if len(fold.test) == 1:
        raise PremovError(
            f"Subject {fold.name} has one trial, and needs another to be cleaned by. Add data, or "
            "leave them out with data.subjects."
        )
    first = first_minute(trials, fold.test, sfreq)[: len(fold.test) // 2]
    return replace(fold, test=fold.test[len(first) :], unlabelled=first)


def block_folds(trials: Sequence[PreparedTrial], split: Split, n_folds: int) -> list[Fold]:
    """Return a classifier's folds of whole blocks or runs, or none if a class gets too rare."""
    rng = np.random.default_rng(split.seed)
    blocks = _numbered([(trial.recording.run, trial.block) for trial in trials])
    classes = np.array([trial.targets[0].argmax() for trial in trials])
    order, folds = _shuffled(blocks, classes, rng), []
    for i, part in enumerate(np.array_split(order, min(n_folds, len(order)))):
        test = np.isin(blocks, part)
        if np.bincount(classes[~test], minlength=classes.max() + 1).min() < _MIN_TRAINING_UNITS:
            return []
        remaining = _shuffled(np.flatnonzero(~test), classes[~test], rng)
        val, train = np.split(remaining, [max(round(split.val_fraction * len(remaining)), 1)])
        folds.append(Fold(f"block {i}", np.sort(train), np.sort(val), np.flatnonzero(test)))
    return folds


def _test_masks(
    trials: Sequence[PreparedTrial],
    units: np.ndarray,
    classes: np.ndarray,
    split: Split,
    rng: np.random.Generator,
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each fold's name and its mask of test trials."""
    if split.name == "all":
        raise PremovError("split=all leaves nothing to train on. It is for premov evaluate.")
    if split.name.startswith("leave_one"):
        kind = "run" if split.name == "leave_one_run_out" else "subject"
        groups = np.array([getattr(trial.recording, kind) for trial in trials], object)
        if len(set(groups)) < 2:
            raise _too_few(trials, split, f"one {kind}", 2)
        yield from ((name, groups == name) for name in dict.fromkeys(groups))
        return
    for repeat in range(split.repeats):
        order = _shuffled(units, classes, rng) if split.shuffle else np.unique(units)
        if split.name == "holdout":
            parts = [order[-max(round(split.test_fraction * len(order)), 1) :]]
        elif len(order) < split.n_folds:
            raise _too_few(trials, split, f"{len(order)} {split.by}s", split.n_folds)
        else:
            parts = np.array_split(order, split.n_folds)
        for i, part in enumerate(parts):
            yield str(repeat * len(parts) + i), np.isin(units, part)


def _n_validation(n_units: int, split: Split) -> int:
    """Count the validation units: at least one, leaving two to train on."""
    return min(max(round(split.val_fraction * n_units), 1), n_units - 2)


def _validation_subjects(
    subjects: np.ndarray, available: np.ndarray, split: Split, rng: np.random.Generator
) -> np.ndarray:
    """Return a mask of whole subjects. Early stopping on training subjects rewards memorising."""
    order = rng.permutation(np.unique(subjects[available]))
    n_val = min(max(round(split.val_fraction * len(order)), 1), len(order) - 1)
    return np.isin(subjects, order[:n_val])


def _split_unit(position: int, trial: PreparedTrial, split: Split) -> object:
    if split.by == "trial":
        return position
    if trial.block is None:
        raise PremovError(
            f"The trials of {trial.recording.name} have no blocks. Use split.by=trial."
        )
    return trial.recording.subject, trial.recording.run, trial.block


def _numbered(keys: Sequence[object]) -> np.ndarray:
    numbers = {key: i for i, key in enumerate(dict.fromkeys(keys))}
    return np.array([numbers[key] for key in keys])


def _shuffled(units: np.ndarray, classes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Shuffle the distinct units so that each class is evenly spread."""
    distinct, first = np.unique(units, return_index=True)
    rank = np.empty(len(distinct))
    for label in np.unique(classes):
        members = classes[first] == label
        rank[members] = (rng.permutation(members.sum()) + rng.random()) / max(members.sum(), 1)
    return np.asarray(distinct[rank.argsort()])


def _too_few(trials: Sequence[PreparedTrial], split: Split, has: str, needs: int) -> PremovError:
    remedy = "lower split.test_fraction" if split.name == "holdout" else "choose another split"
    return PremovError(
        f"Subject {trials[0].recording.subject} has {has}, and split={split.name} needs at least "
        f"{needs}. Add data, or {remedy}."
    )
