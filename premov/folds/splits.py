"""Splits by trial, block, run or subject, never by window."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from premov.config.settings import Split
from premov.errors import PremovError
from premov.preprocessing.signals import PreparedTrial

_MIN_TRAINING_UNITS = 3  # one for validation, and two for a fit that cross-validates within
_UNLABELLED_S = 60


@dataclass(frozen=True, eq=False)
class Fold:
    """Positions in the list of trials. The final fit, on all the data, has no ``test``.

    Only the EEG of ``unlabelled`` trials is used, to clean a subject who has no training trials.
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
    """The folds to test, then the final fit unless there is only one fold.

    With ``stratify``, random draws keep each class's share.
    """
    rng = np.random.default_rng(split.seed)
    units = _numbered([_unit(i, trial, split) for i, trial in enumerate(trials)])
    classes = np.array([trial.targets[0].argmax() if stratify else 0 for trial in trials])
    subjects = _numbered([trial.recording.subject for trial in trials])
    tests = list(_tests(trials, units, classes, split, rng))
    folds = []
    for name, test in tests if len(tests) == 1 else [*tests, ("all", np.zeros(len(trials), bool))]:
        rest = _shuffled(units[~test], classes[~test], rng)
        if len(rest) < _MIN_TRAINING_UNITS:
            raise _too_few(trials, split, f"{len(rest)} {split.by}s left to train on", 3)
        n_val = _n_validating(len(rest), split)
        val = np.isin(units, rest[:n_val]) & ~test
        if split.name == "leave_one_subject_out" and len(set(subjects[~test])) > 1:
            val = _validation_subjects(subjects, ~test, split, rng)
        folds.append(Fold(name, *map(np.flatnonzero, (~test & ~val, val, test))))
    return folds


def pooled_folds(trials: Sequence[PreparedTrial], split: Split, stratify: bool) -> list[Fold]:
    """Each subject is split as if alone, and fold i joins every subject's fold i.

    A subject who has fewer runs than another only trains in the folds that are left.
    """
    subjects, each = _numbered([trial.recording.subject for trial in trials]), []
    for subject in np.unique(subjects):
        own = np.flatnonzero(subjects == subject)
        folds = make_folds([trials[i] for i in own.tolist()], split, stratify)
        each.append([Fold(f.name, own[f.train], own[f.val], own[f.test]) for f in folds])
    pooled = []
    for i in range(max(map(len, each))):
        folds = [own[min(i, len(own) - 1)] for own in each]
        name = folds[0].name if len({fold.name for fold in folds}) == 1 else str(i)
        parts = (
            np.concatenate([getattr(f, key) for f in folds]) for key in ("train", "val", "test")
        )
        pooled.append(Fold(name, *parts))
    if not split.val_subjects or len(each) == 1:
        return pooled
    everyone, rng = np.ones(len(trials), bool), np.random.default_rng(split.seed)
    is_val = _validation_subjects(subjects, everyone, split, rng)
    seen = [fold.train_val for fold in pooled]
    return [
        replace(fold, train=own[~is_val[own]], val=own[is_val[own]])
        for fold, own in zip(pooled, seen, strict=True)
    ]


def shortened(trials: Sequence[PreparedTrial], fold: Fold, split: Split, sfreq: float) -> Fold:
    """The fold, learning from only the first ``split.train_minutes`` of each subject's trials."""
    assert split.train_minutes
    subjects = _numbered([trial.recording.subject for trial in trials])
    rng = np.random.default_rng(split.seed)
    train, val = [], []
    for subject in np.unique(subjects[fold.train_val]):
        own = fold.train_val[subjects[fold.train_val] == subject]
        ends_s = np.cumsum([trials[i].stop - trials[i].start for i in own]) / sfreq
        first = own[ends_s <= 60 * split.train_minutes + 1e-6]
        if len(first) < _MIN_TRAINING_UNITS:
            raise PremovError(
                f"split.train_minutes={split.train_minutes:g} holds {len(first)} trials of subject "
                f"{trials[own[0]].recording.subject}, and a fit needs 3. Raise it."
            )
        is_val = np.isin(first, fold.val)
        if 0 < np.isin(own, fold.val).sum() < len(own) and len(first) < len(own):  # draw anew
            is_val = rng.permutation(len(first)) < _n_validating(len(first), split)
        train.append(first[~is_val])
        val.append(first[is_val])
    return replace(fold, train=np.concatenate(train), val=np.concatenate(val))


def first_minute(trials: Sequence[PreparedTrial], among: np.ndarray, sfreq: float) -> np.ndarray:
    """The first of the positions ``among``, until their trials hold a minute of EEG."""
    before = np.cumsum([0, *(trials[i].stop - trials[i].start for i in among[:-1])])
    return among[before < _UNLABELLED_S * sfreq]


def with_unscored_minute(trials: Sequence[PreparedTrial], fold: Fold, sfreq: float) -> Fold:
    """A new person's first minute, or first half if that is less, is kept for their cleaning."""
    if len(fold.test) == 1:
        raise PremovError(
            f"Subject {fold.name} has one trial, and needs another to be cleaned by. Add data, or "
            "leave them out with data.subjects."
        )
    first = first_minute(trials, fold.test, sfreq)[: len(fold.test) // 2]
    return replace(fold, test=fold.test[len(first) :], unlabelled=first)


def block_folds(trials: Sequence[PreparedTrial], split: Split, n_folds: int) -> list[Fold]:
    """A classifier's folds of whole blocks or runs; none if one leaves too few of a class."""
    rng = np.random.default_rng(split.seed)
    blocks = _numbered([(trial.recording.run, trial.block) for trial in trials])
    classes = np.array([trial.targets[0].argmax() for trial in trials])
    order, folds = _shuffled(blocks, classes, rng), []
    for i, part in enumerate(np.array_split(order, min(n_folds, len(order)))):
        test = np.isin(blocks, part)
        if np.bincount(classes[~test], minlength=classes.max() + 1).min() < _MIN_TRAINING_UNITS:
            return []
        rest = _shuffled(np.flatnonzero(~test), classes[~test], rng)
        val, train = np.split(rest, [max(round(split.val_fraction * len(rest)), 1)])
        folds.append(Fold(f"block {i}", np.sort(train), np.sort(val), np.flatnonzero(test)))
    return folds


def _tests(
    trials: Sequence[PreparedTrial],
    units: np.ndarray,
    classes: np.ndarray,
    split: Split,
    rng: np.random.Generator,
) -> Iterator[tuple[str, np.ndarray]]:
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


def _n_validating(n_units: int, split: Split) -> int:
    """At least one, and two are left to train on."""
    return min(max(round(split.val_fraction * n_units), 1), n_units - 2)


def _validation_subjects(
    subjects: np.ndarray, available: np.ndarray, split: Split, rng: np.random.Generator
) -> np.ndarray:
    """A mask of whole people. A fit that is stopped on its own people would learn who they are."""
    people = rng.permutation(np.unique(subjects[available]))
    n_val = min(max(round(split.val_fraction * len(people)), 1), len(people) - 1)
    return np.isin(subjects, people[:n_val])


def _unit(position: int, trial: PreparedTrial, split: Split) -> object:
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
    """The distinct units in a random order in which each class is evenly spread."""
    distinct, first = np.unique(units, return_index=True)
    place = np.empty(len(distinct))
    for label in np.unique(classes):
        members = classes[first] == label
        place[members] = (rng.permutation(members.sum()) + rng.random()) / max(members.sum(), 1)
    return np.asarray(distinct[place.argsort()])


def _too_few(trials: Sequence[PreparedTrial], split: Split, has: str, needs: int) -> PremovError:
    remedy = "lower split.test_fraction" if split.name == "holdout" else "choose another split"
    return PremovError(
        f"Subject {trials[0].recording.subject} has {has}, and split={split.name} needs at least "
        f"{needs}. Add data, or {remedy}."
    )
