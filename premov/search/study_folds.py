"""The data of a search: the folds that each study may see, under each trial's preprocessing."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import lru_cache

import numpy as np

from premov.config.settings import Recipe, Settings
from premov.datasets.base import Dataset
from premov.errors import PremovError
from premov.folds.splits import Fold
from premov.folds.tasks import DecodingTask, make_tasks
from premov.notes import Note, listing
from premov.preprocessing.signals import Signals

Notes = list[tuple[str, Note]]  # each with its subject


@dataclass(frozen=True, eq=False)
class StudyFolds:
    """The folds that one study tunes: one of each subject, whose test trials it never sees."""

    name: str
    subject: str
    fold: str
    members: Sequence[tuple[DecodingTask, Fold]]


def study_folds(tasks: Sequence[DecodingTask], scope: str) -> list[StudyFolds]:
    """Give each fold a study of its own or, for ``scope=all``, join every subject's fold i.

    The final fits, which have no test, are joined too. A subject with fewer folds has no part in
    the remaining studies. A subject's classifiers are kept apart, since one may train on a trial
    that another tests.
    """
    has_several = max(Counter(task.subject for task in tasks).values()) > 1
    groups = defaultdict(list)
    for task in tasks:
        subject = task.subject if scope == "subject" else "all"
        classes = task.signals.classes if scope == "subject" or has_several else ()
        for i, fold in enumerate(task.folds):
            groups[subject, classes, i if len(fold.test) else None].append((task, fold))

    studies: dict[str, StudyFolds] = {}
    for (subject, classes, index), members in groups.items():
        names = {fold.name for _, fold in members}
        fold_name = names.pop() if len(names) == 1 else str(index)
        name = "/".join([subject, *classes, fold_name])
        while name in studies:  # a run may be called "all", as the final fold is
            name += "+"
        studies[name] = StudyFolds(name, subject, fold_name, members)
    return list(studies.values())


class Preprocessed:
    """Loads a task again, through the cache, for each ``preprocess`` that a search tries."""

    def __init__(self, dataset: Dataset, settings: Settings) -> None:
        self.dataset, self.settings = dataset, settings
        self._load = lru_cache(maxsize=4)(self._make_tasks)

    def signals(self, task: DecodingTask, recipe: Recipe) -> Signals:
        """Return the task's trials under this recipe. Refuse one that changes what is scored."""
        if recipe == self.settings.preprocess:
            return task.signals
        for other in self._load(task.subject, bool(task.signals.classes), recipe)[0]:
            if other.signals.classes == task.signals.classes and _scores_the_same(task, other):
                return other.signals
        changed = [
            f"preprocess.{key}={getattr(recipe, key)}"
            for key in (field.name for field in fields(recipe))
            if getattr(recipe, key) != getattr(self.settings.preprocess, key)
        ]
        raise OtherTargets(
            f"With {listing(changed)}, other targets are scored for subject {task.subject}, so the "
            "trials cannot be compared. Search without it, or sweep it with premov train -m."
        )

    def final(self, task: DecodingTask, recipe: Recipe, notes: Notes) -> tuple[DecodingTask, Notes]:
        """Return the task under its decoder's recipe, and the run's ``notes`` to match."""
        if recipe == self.settings.preprocess:
            return task, notes
        _, new = self._load(task.subject, bool(task.signals.classes), recipe)
        kept = [
            (subject, note)
            for subject, note in notes
            if not (subject == task.subject and note in task.signals.notes)
        ]
        notes = new if self.settings.is_pool else list(dict.fromkeys(kept + new))
        return replace(task, signals=self.signals(task, recipe)), notes

    def _make_tasks(
        self, subject: str, classifier: bool, recipe: Recipe
    ) -> tuple[list[DecodingTask], Notes]:
        subjects = self.dataset.chosen_subjects() if self.settings.is_pool else [subject]
        return make_tasks(
            self.dataset, subjects, replace(self.settings, preprocess=recipe), classifier
        )


class OtherTargets(PremovError):
    """A fault of the search space, and not of one trial."""


def _scores_the_same(a: DecodingTask, b: DecodingTask) -> bool:
    if (len(a.signals.trials), len(a.folds)) != (len(b.signals.trials), len(b.folds)):
        return False
    return all(
        (x.recording.name, x.number) == (y.recording.name, y.number)
        and np.array_equal(x.targets, y.targets, equal_nan=True)
        for x, y in zip(a.signals.trials, b.signals.trials, strict=True)
    ) and all(
        np.array_equal(x.val, y.val) and np.array_equal(x.test, y.test)
        for x, y in zip(a.folds, b.folds, strict=True)
    )
