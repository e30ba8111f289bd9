"""Plain values, as YAML holds them, checked against a constructor's annotations."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Collection, Mapping
from difflib import get_close_matches
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from premov.errors import PremovError

_NOUNS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def unknown(kind: str, name: object, known: Collection[str]) -> PremovError:
    close = get_close_matches(str(name), known, n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    return PremovError(f"There is no {kind} {name}.{hint} Choose from: {', '.join(known)}.")


def require(condition: bool, key: str, value: object, expected: str) -> None:
    if not condition:
        raise PremovError(f"{key} is {value}. Set it to {expected}.")


def keywords(target: Callable[..., Any], values: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """``values`` as the keyword-only arguments of ``target``. Errors name ``prefix`` + key."""
    parameters = inspect.signature(target).parameters
    named = {key: p for key, p in parameters.items() if p.kind is p.KEYWORD_ONLY}
    plain_class = isinstance(target, type) and not dataclasses.is_dataclass(target)
    hints = get_type_hints(target.__init__ if plain_class else target)
    for key in values:
        if key not in named:
            raise unknown("setting", f"{prefix}{key}", [prefix + name for name in named])
    for key, parameter in named.items():
        if values.get(key, "???" if parameter.default is parameter.empty else "") == "???":
            raise PremovError(f"{prefix}{key} has no value. Add {prefix}{key}=...")
    return {key: _convert(value, hints[key], prefix + key) for key, value in values.items()}


def plain(value: Any) -> Any:
    """The reverse: dataclasses, tuples and paths as dictionaries, lists and text."""
    if hasattr(value, "to_plain"):
        return plain(value.to_plain())
    if dataclasses.is_dataclass(value):
        return {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def _convert(value: Any, hint: Any, key: str) -> Any:
    origin, args = get_origin(hint), get_args(hint)
    if hint is Any:
        return value
    if origin in (Union, UnionType):
        if value is None and NoneType in args:
            return None
        (hint,) = (arg for arg in args if arg is not NoneType)
        return _convert(value, hint, key)
    if origin is Literal:
        require(value in args, key, value, "one of " + ", ".join(map(str, args)))
        return value
    if origin is tuple:
        items = value if isinstance(value, list | tuple) else [value]
        hints = args[:1] * len(items) if args[-1] is ... else args
        require(len(items) == len(hints), key, value, f"a list of {len(hints)} values")
        return tuple(_convert(item, h, key) for item, h in zip(items, hints, strict=True))
    if origin is dict or dataclasses.is_dataclass(hint):
        require(isinstance(value, Mapping), key, value, "a mapping, like {a:b}")
        if origin is dict:
            return {str(k): _convert(v, args[1], f"{key}.{k}") for k, v in value.items()}
        return hint(**keywords(hint, value, key + "."))
    if hint in (str, Path):
        require(isinstance(value, Path) or type(value) in (str, int, float), key, value, "text")
        return Path(str(value)).expanduser() if hint is Path else str(value)
    fits = type(value) is hint or (hint is float and type(value) is int)
    require(fits and math.isfinite(value), key, value, _NOUNS[hint])
    return hint(value)
