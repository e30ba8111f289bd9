"""Lists and mappings within one another. Parsers follow them by recursion, which has an end."""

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
    return PremovError(
        f"{source} is nested too deeply, or refers to itself. The limit is {MAX_NESTING} levels. "
        "Write it with fewer lists and mappings within one another."
    )


def check_values(values: Mapping[str, Any], prefix: str = "") -> None:
    """Settings by their keys, which may have dots."""
    for key, value in values.items():
        if str(key).count(".") + _depth(value) > MAX_NESTING:
            raise too_deep(f"{prefix}{key!s:.60}")


def check_overrides(words: Iterable[str]) -> None:
    """``key=value`` words, before Hydra reads them."""
    for word in words:
        key, _, value = word.partition("=")
        if key.count(".") + _bracket_depth(value) > MAX_NESTING:
            raise too_deep(key.lstrip("+~")[:60])


def parse_json(text: str, source: object) -> Any:
    try:
        content = json.loads(text)
    except RecursionError:
        raise too_deep(source) from None
    if _depth(content) > MAX_NESTING:
        raise too_deep(source)
    return content


def parse_yaml(text: str, source: object) -> Any:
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
    """Without building it. A few lines of aliases of aliases can stand for billions of entries.

    ``loader`` is the one that will build it, since two parsers may disagree on what is a mistake.
    """
    n_entries = 0
    opened: list[tuple[str | None, int]] = []  # each one's anchor, and the entries before it
    sizes: dict[str | None, int] = {}
    for event in _events(text, loader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, n_entries))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = n_entries - before
        n_entries += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        value = event.value if isinstance(event, yaml.ScalarEvent) else ""
        if len(opened) + _bracket_depth(value) > MAX_NESTING:  # as of ${a.${b}}
            raise too_deep(source)
        require_within(n_entries, MAX_ENTRIES, f"{source} has at least", "entries", "Shorten it.")


def _events(text: str, loader: Any) -> Iterator[yaml.Event]:
    """Up to the first mistake, which whoever loads the text will report with its file's name."""
    with suppress(yaml.YAMLError):
        yield from yaml.parse(text, loader)


def _bracket_depth(text: str) -> int:
    return max(accumulate(((letter in "[{(") - (letter in "]})") for letter in text), initial=0))


def _depth(value: Any) -> int:
    """Level by level, and only until it is beyond the limit, since a list may hold itself."""
    level, depth = [value], 0
    while depth <= MAX_NESTING and (nested := {id(v): v for v in level if isinstance(v, _NESTED)}):
        each = (v.values() if isinstance(v, Mapping) else v for v in nested.values())
        level, depth = [item for items in each for item in items], depth + 1
    return depth
