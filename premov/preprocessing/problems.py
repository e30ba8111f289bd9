"""The sets of classes that are told apart, each by a decoder of its own."""

from dataclasses import replace
from itertools import combinations

from premov.config.settings import Classify
from premov.notes import Note
from premov.preprocessing.signals import PROBABILITY, Signals


def problems(signals: Signals, classify: Classify) -> list[Signals]:
    """``signals`` holds the epochs of every class. The problems share those epochs."""
    classes, n = signals.classes, classify.n_directions
    if classify.problems == "pairs_and_all" and len(classes) > 2:
        return [*(only_classes(signals, pair) for pair in combinations(classes, 2)), signals]
    if classify.problems == "orthogonal":
        pairs = [(str(k + 1), str((k + n // 4) % n + 1)) for k in range(n) if n % 4 == 0]
        if pairs := [pair for pair in pairs if set(pair) <= set(classes)]:
            return [only_classes(signals, pair) for pair in pairs]
        reason = "no two classes are orthogonal directions, so all classes are told apart at once"
        return [replace(signals, notes=(*signals.notes, Note("warning", "", reason)))]
    return [signals]


def only_classes(signals: Signals, classes: tuple[str, ...]) -> Signals:
    columns = [signals.classes.index(name) for name in classes]
    trials = (replace(trial, targets=trial.targets[:, columns]) for trial in signals.trials)
    return replace(
        signals,
        layout=replace(signals.layout, targets=classes, units=(PROBABILITY,) * len(classes)),
        trials=tuple(trial for trial in trials if trial.targets.any()),
    )
