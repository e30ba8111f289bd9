"""Settings with a ``_target_``, made into objects by Hydra."""

from collections.abc import Iterator, Mapping
from typing import Any

from premov.errors import PremovError
from premov.plugins import import_class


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
