"""A search space: the keys that ``premov tune`` varies, and their Optuna distributions."""

from collections.abc import Iterator, Mapping
from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from premov.errors import PremovError

# Any other key would change the validation data, on which the trials are compared.
_SEARCHABLE_PREFIXES = (
    "model.",
    "trainer.",
    "window.",
    "optimizer.",
    "scheduler.",
    "loss.",
    "augment.",
)


class Space:
    """A search space, nested like the settings.

    A leaf is ``{choices: [...]}`` or ``{low, high, log}``.
    """

    def __init__(self, nested: Mapping[str, Any]) -> None:
        self.leaves = dict(_leaves(nested, ""))
        self.distributions = {key: _distribution(key, leaf) for key, leaf in self.leaves.items()}

    def is_filled_by(self, params: Mapping[str, Any]) -> bool:
        """Return whether ``params`` has a value for exactly the keys of this space."""
        return params.keys() == self.leaves.keys()

    def changes(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Convert a trial's parameters to the argument of `Settings.replace`."""
        changes = {}
        for key, leaf in self.leaves.items():
            if "choices" in leaf:  # Optuna stores each as text, since a choice may be a list
                choices = {str(choice): choice for choice in leaf["choices"]}
                changes[key] = choices[params[key]]
            else:
                changes[key] = params[key]
        return changes


def _leaves(node: Any, key: str) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Yield the dotted key and the range or choices of each leaf of a search space."""
    if isinstance(node, Mapping) and not node.keys() & {"choices", "low", "high"}:
        for name, child in node.items():
            if child is not None:
                yield from _leaves(child, f"{key}.{name}".lstrip("."))
    elif key.startswith(_SEARCHABLE_PREFIXES):
        yield key, node
    else:
        raise PremovError(f"search.{key} cannot be tuned. Sweep it with premov train -m instead.")


def _distribution(key: str, leaf: Mapping[str, Any]) -> BaseDistribution:
    try:
        if "choices" in leaf:
            return CategoricalDistribution([str(choice) for choice in leaf["choices"]])
        if not abs(leaf["high"] - leaf["low"]) < float("inf"):
            raise ValueError("its range is not finite")
        is_integer = type(leaf["low"]) is type(leaf["high"]) is int
        return IntDistribution(**leaf) if is_integer else FloatDistribution(**leaf)
    except (KeyError, TypeError, ValueError) as error:
        raise PremovError(
            f"search.{key} is {leaf}. Give it choices: [...], or low, high and optionally log."
        ) from error
