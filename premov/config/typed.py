"""Plain values, as YAML holds them, checked by pydantic against a constructor's annotations."""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Mapping
from difflib import get_close_matches
from functools import cache, partial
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

from premov.errors import PremovError
from premov.nesting import check_values

_Text = Annotated[str, BeforeValidator(lambda value: _as_text(value))]
# Left to itself, pydantic would take true for 1, and "5" for 5.
_STRICT = {
    bool: StrictBool,
    int: StrictInt,
    float: Annotated[StrictFloat, AllowInfNan(False)],
    str: _Text,
    Path: Annotated[_Text, AfterValidator(lambda text: Path(text).expanduser())],
}
_EXPECTED = {
    "bool_type": "true or false",
    "int_type": "a whole number",
    "float_type": "a number",
    "finite_number": "a number",
    "string_type": "text",
    "list_type": "a list",
    "dict_type": "a mapping, like {a:b}",
}


def unknown(kind: str, name: object, known: Collection[str]) -> PremovError:
    close = get_close_matches(str(name), known, n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    return PremovError(f"There is no {kind} {name}.{hint} Choose from: {', '.join(known)}.")


def require(condition: bool, key: str, value: object, expected: str) -> None:
    if not condition:
        raise PremovError(f"{key} is {value}. Set it to {expected}.")


def keywords(
    target: Callable[..., Any], values: Mapping[str, Any], prefix: str, *, positional: bool = False
) -> dict[str, Any]:
    """``values`` as the keyword-only arguments of ``target``. Errors name ``prefix`` + key.

    With ``positional``, as suits a user's class, its other arguments and ``**kwargs`` count too.
    """
    check_values(values, prefix)
    try:
        parameters = inspect.signature(target, eval_str=True).parameters.values()
    except NameError:  # an annotation that is imported for type checkers only
        parameters = inspect.signature(target).parameters.values()
    named = {
        p.name: p
        for p in parameters
        if p.kind is p.KEYWORD_ONLY or (positional and p.kind is p.POSITIONAL_OR_KEYWORD)
    }
    takes_any = positional and any(p.kind is p.VAR_KEYWORD for p in parameters)
    for key in values:
        if key not in named and not takes_any:
            raise unknown("setting", f"{prefix}{key}", [prefix + name for name in named])
    missing = [key for key, p in named.items() if key not in values and p.default is p.empty]
    missing += [key for key, value in values.items() if isinstance(value, str) and value == "???"]
    if missing:
        raise PremovError(f"{prefix}{missing[0]} has no value. Add {prefix}{missing[0]}=...")
    arguments = dict(values)
    for key, p in named.items():
        annotated = p.annotation is not p.empty and not isinstance(p.annotation, str)
        if key in values and annotated:
            arguments[key] = validated(values[key], p.annotation, prefix + key)
    return arguments


def validated(value: Any, hint: Any, key: str) -> Any:
    """``value`` as the type ``hint``. A dataclass is made from a mapping of its fields."""
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return hint(**keywords(hint, validated(value, dict[str, Any], key), f"{key}."))
    try:
        return _adapter(hint).validate_python(value)
    except ValidationError as error:
        faults = error.errors()
        # A value that fits no type of a union has one fault for each of them.
        expected = " or ".join(dict.fromkeys(map(_expected, faults)))
        wrong = faults[0]["input"]
        raise PremovError(f"{key} is {wrong}. Set it to {expected}.") from error


def plain(value: Any) -> Any:
    """The reverse: dataclasses, tuples and paths as dictionaries, lists and text."""
    if isinstance(value, type):  # a user's class, given in Python
        return value
    if hasattr(value, "to_plain"):
        return plain(value.to_plain())
    if dataclasses.is_dataclass(value):
        return {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def with_changes(settings: Any, changes: Mapping[str, Any]) -> dict[str, Any]:
    """A `plain` copy of nested settings, with other values by keys like ``window.lag_ms``."""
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


@cache
def _adapter(hint: Any) -> TypeAdapter[Any]:
    return TypeAdapter(_strict(hint), config=ConfigDict(arbitrary_types_allowed=True))


def _strict(hint: Any) -> Any:
    """``hint``, with each type within it replaced by its entry in ``_STRICT``."""
    origin: Any = get_origin(hint)
    if origin not in (Union, UnionType, tuple, list, dict):
        return _STRICT.get(hint, hint)
    args = tuple(map(_strict, get_args(hint)))
    if origin is tuple:
        length = None if ... in args else len(args)
        return Annotated[origin[args], BeforeValidator(partial(_as_list, length=length))]
    return Union[args] if origin is UnionType else origin[args]  # noqa: UP007


def _as_text(value: Any) -> Any:
    """YAML reads the name of subject 1 as a number."""
    return str(value) if isinstance(value, Path) or type(value) in (int, float) else value


def _as_list(value: Any, length: int | None) -> Any:
    """One value stands for a list of it: ``data.subjects=1``."""
    items = value if isinstance(value, list | tuple) else [value]
    if length not in (None, len(items)):
        raise ValueError(f"a list of {length} values")
    return items


def _expected(fault: Mapping[str, Any]) -> str:
    if fault["type"] == "literal_error":
        return "one of " + fault["ctx"]["expected"].replace(" or ", ", ").replace("'", "")
    if fault["type"] == "value_error":
        return str(fault["ctx"]["error"])
    return _EXPECTED.get(fault["type"], fault["msg"].removeprefix("Input should be "))
