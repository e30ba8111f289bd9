"""The names under which models stand in tables and legends, such as ``ridge, 350 ms window``."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from premov.evaluation.across_runs.run_settings import MINUTES, column_name, differing

Flat = Mapping[str, str]  # a run's settings, as `flatten` spells them

PRETRAINED, ADAPTED = "pretrained ", "adapted "
# Unless they have these values, they change what a model is, so its name always has them.
_USUAL = {"ensemble": "1", "pool": "false", MINUTES: "null"}
_WORDS = {
    "ensemble": "ensemble of {}",
    "pool": "pooled",
    MINUTES: "{} min",
    "window.lag_ms": "{} ms window",
    "target": "{}",
    "source": "from {}",
    "adapted_from": "from {}",
}
_LONGEST_VALUE = 40


def network(settings: Flat) -> str:
    """The model's name, or the class's for a network of the user's or of braindecode's."""
    key = {"custom": "model.module", "braindecode": "model.network"}.get(settings["model"], "")
    return settings[key].rpartition(".")[2] if key in settings else settings["model"]


def family(settings: Flat) -> str:
    """The network, and whether it was trained elsewhere."""
    if settings["adapted_from"]:
        return ADAPTED + network(settings)
    return PRETRAINED + network(settings) if settings["source"] else network(settings)


@dataclass(frozen=True)
class Label:
    """A `family`, and the ``words`` for each setting that sets these runs apart within it."""

    family: str
    words: dict[str, str]

    def text(self, without: Collection[str] = ()) -> str:
        kept = (words for key, words in self.words.items() if words and key not in without)
        return ", ".join([self.family, *kept])


def among(labels: Sequence[Label]) -> list[str]:
    """Their names in one table, without what is alike for all of a family's columns there."""
    names = []
    for label in labels:
        kin = [other.words for other in labels if other.family == label.family]
        alike = [key for key, own in label.words.items() if all(w.get(key) == own for w in kin)]
        names.append(label.text(without=set(alike) - set(map(column_name, _USUAL))))
    return names


def label_runs(runs: Sequence[Flat]) -> list[Label]:
    """A label for each run. Runs share one if and only if they are pooled."""
    keys, labels = ["model", *differing(runs)], {}
    for name in dict.fromkeys(map(family, runs)):
        own = {i: run for i, run in enumerate(runs) if family(run) == name}
        varying = differing(list(own.values()))
        if _n_distinct(own.values(), varying) < _n_distinct(own.values(), keys):
            # Such as a class of the user's that is called ridge.
            varying = [key for key in keys if _n_distinct(own.values(), [key]) > 1]
        for i, run in own.items():
            unusual = [key for key, usual in _USUAL.items() if run.get(key, usual) != usual]
            named = sorted({*varying, *unusual})
            labels[i] = Label(name, {column_name(key): _words(key, run, runs) for key in named})
    return [labels[i] for i in range(len(runs))]


def _n_distinct(runs: Iterable[Flat], keys: Sequence[str]) -> int:
    return len({tuple(run.get(key, "") for key in keys) for run in runs})


def _words(key: str, run: Flat, runs: Sequence[Flat]) -> str:
    value, short_key = run.get(key, ""), key.removeprefix("model.").removeprefix("options.")
    if not value or value == _USUAL.get(key):
        return "all data" if value and key == MINUTES else ""
    if len(value) > _LONGEST_VALUE:  # such as every channel's name, which the report spells out
        values = list(dict.fromkeys(other[key] for other in runs if other.get(key)))
        return f"{short_key} #{values.index(value) + 1}"
    return _WORDS[key].format(value) if key in _WORDS else f"{short_key}={value}"
