"""A user's own classes in a checkpoint. A digest can confirm a class, and cannot import one."""

import contextlib
import shlex
from collections.abc import Collection
from pathlib import Path
from typing import Any

from premov.errors import PremovError
from premov.instantiation import class_paths
from premov.preprocessing.cache import fingerprint
from premov.run_folder import RunFolder

_DIGEST = "class_digest"


def without_class_paths(options: Any) -> Any:
    """The ``model`` settings with a digest in place of each ``_target_``."""
    if isinstance(options, list):
        return [without_class_paths(item) for item in options]
    if not isinstance(options, dict):
        return options
    rest = {key: without_class_paths(value) for key, value in options.items()}
    if "_target_" in rest:
        rest[_DIGEST] = fingerprint(rest.pop("_target_"))
    return rest


def with_class_paths(options: Any, allow: Collection[str], checkpoint: Path) -> Any:
    """The reverse, from the paths that the user has named."""
    if isinstance(options, list | tuple):
        return [with_class_paths(item, allow, checkpoint) for item in options]
    if not isinstance(options, dict):
        return options
    if "_target_" in options:
        raise PremovError("it names code to import, which premov never stores. Train it again.")
    rest = {key: with_class_paths(value, allow, checkpoint) for key, value in options.items()}
    if _DIGEST in rest:
        allowed = {fingerprint(name): name for name in allow}
        if (digest := rest.pop(_DIGEST)) not in allowed:
            raise PremovError(
                "its model is a class that is not part of premov. If you trust that code, name it "
                f"with {_how_to_allow(checkpoint)}."
            )
        rest["_target_"] = allowed[digest]
    return rest


def _how_to_allow(checkpoint: Path) -> str:
    with contextlib.suppress(PremovError):
        if names := list(class_paths(RunFolder(checkpoint.parent.parent).config.get("model"))):
            return " ".join(f"--allow {shlex.quote(str(name))}" for name in names)
    return "--allow, as model._target_ named it"
