"""Parsing JSON, YAML and overrides with a limit on nesting, since the parsers are recursive."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import accumulate
from typing import Any

import yaml

from premov.errors import PremovError
from premov.limits import MAX_ENTRIES, MAX_NESTING, require_within

_NESTED = (Mapping, list, tuple)
# libyaml is several times as fast, and is safe from a stack overflow once the depth is checked.
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def too_deep(source: object) -> PremovError:
    """Build the error for content that is nested too deeply."""
    return PremovError(
        f"{source} is nested too deeply, or refers to itself. The limit is {MAX_NESTING} levels. "
        "Write it with fewer lists and mappings within one another."
    )


def check_values(values: Mapping[str, Any], prefix: str = "") -> None:
    """Refuse settings that are nested too deeply. Each dot in a key counts as a level."""
    for key, value in values.items():
        if str(key).count(".") + _depth(value) > MAX_NESTING:
            raise too_deep(f"{prefix}{key!s:.60}")


def check_overrides(overrides: Iterable[str]) -> None:
    """Refuse ``key=value`` overrides that are nested too deeply, before Hydra parses them."""
    for override in overrides:
        key, _, value = override.partition("=")
        if key.count(".") + _bracket_depth(value) > MAX_NESTING:
            raise too_deep(key.lstrip("+~")[:60])


def parse_json(text: str, source: object) -> Any:
    """Parse JSON within the nesting limit. ``source`` names it in errors."""
    try:
        content = json.loads(text)
    except RecursionError:
        raise too_deep(source) from None
    if _depth(content) > MAX_NESTING:
        raise too_deep(source)
    return content


def parse_yaml(text: str, source: object) -> Any:
    """Parse YAML safely, within the limits on nesting and size. ``source`` names it in errors."""
    check_yaml(text, source, _LOADER)
    try:
        content = yaml.load(text, _LOADER)
    except yaml.YAMLError:
        check_yaml(text, source)  # libyaml reads ahead, and may meet a limit of its own before ours
        raise
    if _depth(content) > MAX_NESTING:  # through its aliases
        raise too_deep(source)
    return content


def check_yaml(text: str, source: object, loader: Any = yaml.SafeLoader) -> None:
    """Check YAML's depth and expanded size without building it.

    A few lines of nested aliases can expand to billions of entries. ``loader`` must be the one that
    will build it, since two parsers may disagree on what is a syntax error.
    """
    n_entries = 0
    open_collections: list[tuple[str | None, int]] = []  # anchor, and the entry count at its start
    anchor_sizes: dict[str | None, int] = {}
    for event in _events(text, loader):
        if isinstance(event, yaml.CollectionStartEvent):
            open_collections.append((event.anchor, n_entries))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, n_before = open_collections.pop()
            anchor_sizes[anchor] = n_entries - n_before
        n_entries += anchor_sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        value = event.value if isinstance(event, yaml.ScalarEvent) else ""
        if (
            len(open_collections) + _bracket_depth(value) > MAX_NESTING
        ):  # interpolations nest: ${a.${b}}
            raise too_deep(source)
        require_within(n_entries, MAX_ENTRIES, f"{source} has at least", "entries", "Shorten it.")


def _events(text: str, loader: Any) -> Iterator[yaml.Event]:
    """Yield parser events up to the first syntax error, which loading will report properly."""
    with suppress(yaml.YAMLError):
        yield from yaml.parse(text, loader)


def _bracket_depth(text: str) -> int:
    changes = ((character in "[{(") - (character in "]})") for character in text)
    return max(accumulate(changes, initial=0))


def _depth(value: Any) -> int:
    """Measure nesting breadth first. Stop just past the limit, since a list may contain itself."""
    level, depth = [value], 0
    while depth <= MAX_NESTING:
        containers = {id(item): item for item in level if isinstance(item, _NESTED)}
        if not containers:
            break
        level = []
        for container in containers.values():
            level.extend(container.values() if isinstance(container, Mapping) else container)
        depth += 1
    return depth
