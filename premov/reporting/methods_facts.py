"""What the parts of the methods paragraph read from a run folder."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from premov.config.older_configs import with_newer_facts
from premov.config.typed import with_changes
from premov.evaluation.across_runs.run_settings import flatten
from premov.reporting.winners import winners
from premov.storage.run_folder import Manifest, RunFolder


@dataclass(frozen=True, eq=False)
class RunFacts:
    """In ``config``, each ``tuned`` key has the value that won, or text if the winners differ."""

    run: RunFolder
    config: dict[str, Any]
    manifest: Manifest
    notes: pd.DataFrame
    subjects: list[str]
    tuned: list[str]
    was_solved: bool

    @classmethod
    def of(cls, run: RunFolder) -> "RunFacts":
        won, was_solved = list(winners(run).values()), run.table("curves").empty
        tuned = {key: _summary([one[key] for one in won]) for key in (won[0] if won else ())}
        config = with_changes(run.config, tuned)
        manifest = with_newer_facts(run.manifest, config["model"]["name"], was_solved)
        notes = run.table("notes").reindex(columns=["subject", "kind", "item", "reason"])
        subjects = list(run.table("results")["subject"].unique())
        return cls(run, config, manifest, notes.astype(str), subjects, list(tuned), was_solved)

    @property
    def is_stored(self) -> bool:
        """Whether a stored decoder was scored, and nothing was trained."""
        return "source" in self.config

    @property
    def is_pool(self) -> bool:
        is_across = self.config["split"]["name"] == "leave_one_subject_out"
        return bool(self.config.get("pool") or is_across) and not self.is_stored

    def reasons(self, item: str) -> list[str]:
        return list(self.notes["reason"][self.notes["item"] == item].unique())

    def noted(self, beginning: str) -> pd.DataFrame:
        """The notes whose reason begins so."""
        return self.notes[self.notes["reason"].str.startswith(beginning)]


def number(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def counted(n: object, noun: str) -> str:
    return f"{number(n)} {noun}{'' if number(n) == '1' else 's'}"


def series(items: Sequence[str], last: str = "and") -> str:
    return f"{', '.join(items[:-1])} {last} {items[-1]}" if len(items) > 1 else "".join(items)


def arguments(options: Mapping[str, Any]) -> str:
    """Such as `` (hidden=[8], dropout=0.1)``, or nothing if no key is set."""
    flat = flatten(options, ".")  # the dot keeps a key such as seed, which compare would drop
    pairs = [f"{k[1:]}={v}" for k, v in flat.items() if k not in ("", "._target_") and v != "null"]
    return f" ({', '.join(pairs)})" if pairs else ""


def _summary(values: list[Any]) -> Any:
    distinct = [value for i, value in enumerate(values) if value not in values[:i]]
    if len(distinct) == 1:
        return distinct[0]
    if all(type(value) in (int, float) for value in distinct):
        return f"between {min(distinct):g} and {max(distinct):g}"
    return " or ".join(map(str, distinct))
