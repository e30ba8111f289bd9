"""Settings with a ``_target_``, made into objects by Hydra."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from premov.config.classes import code_digest, import_class, with_class_names
from premov.errors import PremovError


def instantiate(options: Mapping[str, Any], key: str) -> Any:
    """``key`` names the settings in errors. A class may lie in the working folder."""
    paths = list(class_paths(options))
    if not paths:
        return dict(options)
    for path in paths:
        import_class(path, f"{key}._target_")
    import hydra

    try:
        return hydra.utils.instantiate(dict(options), _convert_="all")
    except hydra.errors.InstantiationException as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise PremovError(f"Cannot make {paths[0]} ({cause}). Check the {key} keys.") from error


def class_paths(options: Any) -> Iterator[str]:
    """Every ``_target_``, at any depth."""
    if isinstance(options, Mapping):
        if "_target_" in options:
            yield options["_target_"]
        options = list(options.values())
    if isinstance(options, list | tuple):
        for item in options:
            yield from class_paths(item)


def own_classes(model: Mapping[str, Any]) -> list[Any]:
    """The classes, or their paths, that the ``model`` settings name from outside premov."""
    return [*class_paths(model), *([model["module"]] if "module" in model else [])]


def network_code(model: Mapping[str, Any]) -> dict[str, str]:
    """The `code_digest` of each of those that is the user's own, by which an edit is noticed."""
    classes = {}
    for path in own_classes(model):
        with contextlib.suppress(PremovError):  # building the model says what is wrong
            classes[with_class_names(path)] = import_class(path, "model")
    return {path: code_digest(c) for path, c in classes.items() if not path.startswith("torch.")}
