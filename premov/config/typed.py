"""Validate plain YAML values against a constructor's annotations, with pydantic."""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from difflib import get_close_matches
from functools import cache, partial
from inspect import Parameter
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import (
    AfterValidator,
    AllowInfNan,
    BeforeValidator,
    ConfigDict,
    StrictBool,
    StrictFloat,
    StrictInt,
    TypeAdapter,
    ValidationError,
)

from premov.config.fields import FieldContext
from premov.errors import PremovError
from premov.nesting import check_values

_Text = Annotated[str, BeforeValidator(lambda value: _as_text(value))]
# By default, pydantic would accept true for 1, and "5" for 5.
_STRICT = {
    bool: StrictBool,
    int: StrictInt,
    float: Annotated[StrictFloat, AllowInfNan(False)],
    str: _Text,
    Path: Annotated[_Text, AfterValidator(lambda text: Path(text).expanduser())],
}
# What follows "Set it to" in an error, by the type of pydantic's error.
_EXPECTED = {
    "bool_type": "true or false",
    "int_type": "a whole number",
    "float_type": "a number",
    "finite_number": "a number",
    "string_type": "text",
    "list_type": "a list",
    "dict_type": "a mapping, like {a:b}",
}
_BOUNDS = {
    "greater_than": "a number above {gt:g}",
    "greater_than_equal": "{ge:g} or more",
    "less_than": "a number below {lt:g}",
    "less_than_equal": "{le:g} or less",
}


def unknown(kind: str, name: object, known: Collection[str]) -> PremovError:
    """Return the error for an unknown name, with the closest match and all the choices."""
    close = get_close_matches(str(name), known, n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    return PremovError(f"There is no {kind} {name}.{hint} Choose from: {', '.join(known)}.")


def require(condition: bool, key: str, value: object, expected: str) -> None:
    """Unless ``condition`` holds, raise an error with the key, its value and the expectation."""
    if not condition:
        raise PremovError(f"{key} is {value}. Set it to {expected}.")


def keywords(
    target: Callable[..., Any],
    values: Mapping[str, Any],
    prefix: str,
    *,
    positional: bool = False,
    sfreq: float = 0.0,
) -> dict[str, Any]:
    """Validate ``values`` as the keyword-only arguments of ``target``.

    Errors name ``prefix`` + key. With ``positional``, as suits a user's class, its other arguments
    and ``**kwargs`` count too. ``sfreq`` converts a model's durations to samples, for their limits.
    """
    check_values(values, prefix)
    try:
        parameters = inspect.signature(target, eval_str=True).parameters.values()
    except NameError:  # an annotation that is imported for type checkers only
        parameters = inspect.signature(target).parameters.values()
    named, takes_kwargs = {}, False
    for parameter in parameters:
        kind = parameter.kind
        if kind is Parameter.KEYWORD_ONLY or (
            positional and kind is Parameter.POSITIONAL_OR_KEYWORD
        ):
            named[parameter.name] = parameter
        elif positional and kind is Parameter.VAR_KEYWORD:
            takes_kwargs = True

    for key in values:
        if key not in named and not takes_kwargs:
            raise unknown("setting", f"{prefix}{key}", [prefix + name for name in named])
    required = [key for key, parameter in named.items() if parameter.default is Parameter.empty]
    missing = [key for key in required if key not in values]
    missing += [key for key, value in values.items() if isinstance(value, str) and value == "???"]
    if missing:
        raise PremovError(f"{prefix}{missing[0]} has no value. Add {prefix}{missing[0]}=...")

    arguments = dict(values)
    for key, parameter in named.items():
        hint = parameter.annotation
        if key in values and hint is not Parameter.empty and not isinstance(hint, str):
            arguments[key] = validated(values[key], hint, prefix + key, sfreq)
    return arguments


def validated(value: Any, hint: Any, key: str, sfreq: float = 0.0) -> Any:
    """Convert ``value`` to the type ``hint``. A dataclass is made from a mapping of its fields."""
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return hint(**keywords(hint, validated(value, dict[str, Any], key), f"{key}."))
    try:
        return _adapter(hint).validate_python(value, context=FieldContext(key, sfreq))
    except ValidationError as error:
        details = error.errors()
        # A value that fits no type of a union has one error for each of them.
        expected = " or ".join(dict.fromkeys(map(_expected, details)))
        invalid = details[0]["input"]
        raise PremovError(f"{key} is {invalid}. Set it to {expected}.") from error


def plain(value: Any) -> Any:
    """Convert dataclasses, tuples and paths to the dicts, lists and strings that YAML holds."""
    if isinstance(value, type):  # a user's class, given in Python
        return value
    if hasattr(value, "to_plain"):
        return plain(value.to_plain())
    if dataclasses.is_dataclass(value):
        return {
            field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)
        }
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def with_changes(settings: Any, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a `plain` copy of nested settings, with ``changes`` by dotted key applied."""
    check_values(changes)
    config: dict[str, Any] = plain(settings)
    for key, value in changes.items():
        *groups, last = key.split(".")
        node = config
        for group in groups:
            if node.get(group) is None:
                node[group] = {}
            node = node[group]
            require(isinstance(node, dict), key, "not a setting", "a key of conf/config.yaml")
        node[last] = plain(value)
    return config


def dotted_keys(values: Mapping[str, Any]) -> Iterator[str]:
    """Yield the full key of each leaf: ``window.lag_ms`` for ``{"window": {"lag_ms": 1}}``."""
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from (f"{key}.{inner}" for inner in dotted_keys(value))
        else:
            yield str(key)


@cache
def _adapter(hint: Any) -> TypeAdapter[Any]:
    return TypeAdapter(_strict(hint), config=ConfigDict(arbitrary_types_allowed=True))


def _strict(hint: Any) -> Any:
    """Replace each type within ``hint`` by its entry in ``_STRICT``."""
    origin: Any = get_origin(hint)
    if origin is Annotated:
        base, *constraints = get_args(hint)
        return Annotated[(_strict(base), *constraints)]
    if origin not in (Union, UnionType, tuple, list, dict):
        return _STRICT.get(hint, hint)
    args = tuple(map(_strict, get_args(hint)))
    if origin is tuple:
        length = None if ... in args else len(args)
        return Annotated[origin[args], BeforeValidator(partial(_as_list, length=length))]
    return Union[args] if origin is UnionType else origin[args]  # noqa: UP007


def _as_text(value: Any) -> Any:
    """Accept a number or a path as text: YAML reads the name of subject 1 as a number."""
    return str(value) if isinstance(value, Path) or type(value) in (int, float) else value


def _as_list(value: Any, length: int | None) -> Any:
    """Accept a single value as a list of one, as in ``data.subjects=1``."""
    items = value if isinstance(value, list | tuple) else [value]
    if length not in (None, len(items)):
        raise ValueError(f"a list of {length} values")
    return items


def _expected(detail: Mapping[str, Any]) -> str:
    """Describe the values that would not have caused one of pydantic's errors."""
    if detail["type"] == "literal_error":
        return "one of " + detail["ctx"]["expected"].replace(" or ", ", ").replace("'", "")
    if detail["type"] in _BOUNDS:
        return _BOUNDS[detail["type"]].format(**detail["ctx"])
    if detail["type"] == "value_error":
        return str(detail["ctx"]["error"])
    return _EXPECTED.get(detail["type"], detail["msg"].removeprefix("Input should be "))
