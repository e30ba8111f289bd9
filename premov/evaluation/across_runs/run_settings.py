"""Which settings tell runs apart. Runs that differ only in subjects or seed are one condition."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from premov.config.settings import HASHES, NO_EFFECT, REPLICATE, keys_marked

DATA_VERSION = "data_version"
"""Not a setting, but what tells runs apart whose data changed under the same settings."""
MINUTES = "split.train_minutes"

# Whose data a run had is no field of the settings.
_POOLED = (*keys_marked(NO_EFFECT), *keys_marked(REPLICATE), "data.subjects", *HASHES)


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    """Settings as the command line spells them: ``model``, ``window.lag_ms``, ``[0.5, 3]``."""
    flat = {}
    for key, value in config.items():
        if (name := f"{prefix}{key}") in _POOLED:
            continue
        if isinstance(value, Mapping):
            flat.update(flatten(value, f"{name}."))
        else:
            flat[name.removesuffix(".name")] = _spell(value)
    return flat


def differing(runs: Sequence[Mapping[str, str]]) -> list[str]:
    """The keys that differ, besides ``model``, less those that follow from their group's name."""
    values = defaultdict(set)
    for key in {key for run in runs for key in run}:
        for run in runs:
            if "." in key:
                values[key, run.get(key.partition(".")[0])].add(run.get(key))
            elif key in run:
                values[key, None].add(run[key])
    return sorted({key for (key, _), seen in values.items() if len(seen) > 1} - {"model"})


def column_name(key: str) -> str:
    """The setting ``target`` (position, speed) must not collide with the column (x, y, z)."""
    return "kinematics" if key == "target" else key


def defines_task(key: str) -> bool:
    """Whether this setting changes what is scored, so that no choice is made across it."""
    groups = ("data", DATA_VERSION, "target", "split", "classify", "include_rest")
    return key.partition(".")[0] in groups or key == "window.gap_ms"


def natural(text: str) -> tuple[float, str]:
    """A sort key that puts 50 before 150."""
    return (float(text) if re.fullmatch(r"-?\d+\.?\d*(e[-+]?\d+)?", text) else float("inf"), text)


def _spell(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_spell, value))}]"
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)
