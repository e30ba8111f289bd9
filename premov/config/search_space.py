"""A search space: the keys that ``premov tune`` varies, and their Optuna distributions."""

from collections.abc import Iterator, Mapping
from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from premov.config.presets import configure
from premov.config.settings import PRESET_GROUPS, Settings
from premov.config.typed import plain
from premov.errors import PremovError
from premov.limits import MAX_DRAWS, require_within

RANGE_KEYS = ("low", "high", "log", "step")
# Any other key would change the validation data, on which the trials are compared, or nothing.
_SEARCHABLE_PREFIXES = ("model.", "trainer.", "window.", "preprocess.")


class Space:
    """A search space, nested like the settings.

    A leaf is ``{choices: [...]}`` or ``{low, high, log, step}``. The choices of ``optimizer`` or
    ``optimizer.name`` are presets, as for each of the `PRESET_GROUPS`.
    """

    def __init__(self, search: Mapping[str, Any]) -> None:
        self.leaves = leaves(search)
        self.distributions = {key: _distribution(key, leaf) for key, leaf in self.leaves.items()}

    def is_filled_by(self, params: Mapping[str, Any]) -> bool:
        """Return whether ``params`` has a value for exactly the keys of this space."""
        return params.keys() == self.leaves.keys()

    def changes(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Convert a trial's parameters to the value of each key."""
        changes = {}
        for key, leaf in self.leaves.items():
            if "choices" in leaf:  # Optuna stores each as text, since a choice may be a list
                choices = {str(choice): choice for choice in leaf["choices"]}
                changes[key] = choices[params[key]]
            else:
                changes[key] = params[key]
        return changes

    def settings(self, base: Settings, params: Mapping[str, Any]) -> Settings:
        """Apply a trial's parameters. A chosen preset keeps the keys that the user has set."""
        presets, changes = {}, {}
        for key, value in self.changes(params).items():
            if (group := key.removesuffix(".name")) in PRESET_GROUPS:
                fixed = {
                    name: kept
                    for name, kept in (getattr(base, group) or {}).items()
                    if f"{group}.{name}" in base.overridden and name not in ("name", "_target_")
                }
                presets[group] = plain(getattr(configure(**{group: value}), group)) | fixed
            else:
                changes[key] = value
        return base.replace(presets | changes)

    def grid(self) -> dict[str, list[Any]]:
        """List the parameters that each key can have."""
        grid, size = {}, 1.0
        for key, distribution in self.distributions.items():
            if isinstance(distribution, CategoricalDistribution):
                count = len(distribution.choices)
            else:
                assert isinstance(distribution, FloatDistribution | IntDistribution)
                low, high, step = distribution.low, distribution.high, distribution.step
                if step is None:
                    raise PremovError(
                        f"A grid cannot cover search.{key}. Give it choices or a step."
                    )
                count = round((high - low) / step) + 1
            size *= count
            require_within(size, MAX_DRAWS, f"With {key}, the grid has", "points", "List fewer.")
            if isinstance(distribution, CategoricalDistribution):
                grid[key] = list(distribution.choices)
            else:
                grid[key] = [min(low + i * (step or 0), high) for i in range(count)]
        return grid


def leaves(search: Mapping[str, Any]) -> dict[str, Any]:
    """Return the range or the choices of each dotted key. A list is short for its choices."""
    return dict(_leaves(search, ""))


def nested(by_key: Mapping[str, Any]) -> dict[str, Any]:
    """Undo `leaves`."""
    search: dict[str, Any] = {}
    for key, leaf in by_key.items():
        *groups, last = key.split(".")
        node = search
        for group in groups:
            node = node.setdefault(group, {})
        node[last] = leaf
    return search


def _leaves(node: Any, key: str) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Yield the dotted key and the range or choices of each leaf of a search space."""
    if isinstance(node, Mapping) and not node.keys() & {"choices", "low", "high"}:
        for name, child in node.items():
            if child is not None:
                yield from _leaves(child, f"{key}.{name}".lstrip("."))
    elif key.startswith(_SEARCHABLE_PREFIXES) or key.split(".")[0] in (*PRESET_GROUPS, "ensemble"):
        if key in PRESET_GROUPS and isinstance(node, Mapping) and len(node) > 1:
            raise PremovError(
                f"search.{key} has choices and further keys. Give the presets as search.{key}.name."
            )
        yield key, {"choices": node} if isinstance(node, list) else node
    else:
        raise PremovError(f"search.{key} cannot be tuned. Sweep it with premov train -m instead.")


def _distribution(key: str, leaf: Mapping[str, Any]) -> BaseDistribution:
    try:
        if "choices" in leaf:
            if not isinstance(leaf["choices"], list):
                raise TypeError("its choices are not a list")
            return CategoricalDistribution([str(choice) for choice in leaf["choices"]])
        if not abs(leaf["high"] - leaf["low"]) < float("inf"):
            raise ValueError("its range is not finite")
        is_integer = type(leaf["low"]) is type(leaf["high"]) is type(leaf.get("step", 1)) is int
        return IntDistribution(**leaf) if is_integer else FloatDistribution(**leaf)
    except (KeyError, TypeError, ValueError) as error:
        raise PremovError(
            f"search.{key} is {leaf}. Give it choices: [...], or low and high, with log or step."
        ) from error
