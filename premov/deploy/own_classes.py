"""A user's own classes in a checkpoint, which can confirm a class and cannot import one."""

import contextlib
import copy
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from premov.config.classes import with_class_names
from premov.config.instantiation import own_classes
from premov.errors import PremovError
from premov.models.base import Model
from premov.shell import quoted
from premov.storage.hashes import fingerprint
from premov.storage.run_folder import RunFolder

Allowed = Collection[str | type]
_DIGEST = "class_digest"
_TOLERANCE = 1e-3  # of the output's size. Another processor differs by a thousandth of that.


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


def with_allowed_classes(options: Any, allow: Allowed, checkpoint: Path) -> Any:
    """The reverse, from the classes that the user has named."""
    allowed = {with_class_names(one): one for one in allow}
    by_digest = {fingerprint(path): one for path, one in allowed.items()}

    def restored(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [restored(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "_target_" in value:
            raise PremovError("it names code to import, which premov never stores. Train it again.")
        rest = {key: restored(item) for key, item in value.items()}
        if _DIGEST in rest:
            if (digest := rest.pop(_DIGEST)) not in by_digest:
                raise PremovError(
                    "its model is a class that is not part of premov. If you trust that code, name "
                    f"it with {_how_to_allow(checkpoint)}."
                )
            rest["_target_"] = by_digest[digest]
        return rest

    if "module" in options and options["module"] not in allowed:
        raise PremovError(
            f"its model is the class {options['module']!r}, which is not part of premov. If you "
            "trust that code, name it with --allow."
        )
    return restored(options) | (
        {"module": allowed[options["module"]]} if "module" in options else {}
    )


@torch.no_grad()
def probe_output(model: Model) -> Tensor:
    """The model's output for seeded noise of three sizes. No EEG goes into it."""
    rng = np.random.RandomState(0)  # whose numbers NumPy never changes
    noise = [rng.normal(0, size, (model.shape.n_chans, model.reach + 7)) for size in (0.3, 1, 5)]
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return copy.deepcopy(model).cpu().eval()(torch.tensor(np.array(noise)).float())


def restore_own_network(
    model: Model, weights: dict[str, Tensor], probe: Tensor | None, options: dict[str, Any]
) -> None:
    """Load the weights, and refuse a class that has changed. An older format has no ``probe``."""
    change = "the stored weights now give another output"
    try:
        model.load_state_dict(weights)
    except RuntimeError:
        change = "its layers no longer fit the stored weights"
    else:
        if probe is None:
            return
        found, tolerance = probe_output(model), _TOLERANCE * float(probe.nan_to_num().abs().max())
        if found.shape == probe.shape and found.allclose(probe, 0, tolerance, equal_nan=True):
            return
    names = ", ".join(with_class_names(own_classes(options)))
    raise PremovError(
        f"{names} has changed since it was trained: {change}. Restore its code as it was, or train "
        "it again into another folder."
    )


def _how_to_allow(checkpoint: Path) -> str:
    with contextlib.suppress(PremovError):
        if names := own_classes(RunFolder(checkpoint.parent.parent).config.get("model", {})):
            return " ".join(f"--allow {quoted(name)}" for name in names)
    return "--allow, as model._target_ named it"
