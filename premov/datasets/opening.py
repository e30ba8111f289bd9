"""Building a dataset from a config's ``data`` keys: one of premov's, or a user's own class."""

import inspect
from collections.abc import Mapping
from typing import Any

from premov.checks.policy import Policy
from premov.config.classes import find_class, import_class
from premov.config.presets import data_preset, preset_names
from premov.config.typed import keywords, require, unknown, validated
from premov.datasets.base import Dataset
from premov.datasets.joining.cues import Cues, check_cues
from premov.datasets.joining.repairs import CheckKeys
from premov.errors import PremovError


def open_dataset(name: str, **options: Any) -> Dataset:
    """Open a source of recordings, without loading any yet.

    Args:
        name: A ``data`` preset, such as ``"files"`` or ``"simulated"``.
        **options: Its ``data.*`` keys, such as ``root="lab"``.
    """
    if "_target_" in options:
        return build_dataset({"name": name, **options})
    if name in (presets := preset_names("data")):
        return build_dataset(data_preset(name) | options)
    try:
        find_class("premov.datasets", name, "dataset")  # a source need not have a preset
    except PremovError:
        raise unknown("dataset", name, presets) from None
    return build_dataset({"name": name, **options})


def build_dataset(config: Mapping[str, Any]) -> Dataset:
    """Instantiate the class that ``_target_``, or else ``name``, gives, with the other keys."""
    options = dict(validated(config, dict[str, Any], "data"))
    name, cues = options.pop("name", None), options.pop("cues", None)
    if target := options.pop("_target_", None):
        cls = import_class(target, "data._target_")
    else:
        require(name is not None, "data.name", "missing", "a source's name, or give data._target_")
        cls = find_class("premov.datasets", name, "dataset")
    if cues is not None and "cues" in inspect.signature(cls).parameters:
        options["cues"], cues = cues, None
    if target:
        dataset = _build_user_dataset(cls, target, name, options)
    else:
        dataset = cls(**keywords(cls, options, "data."))
    if cues is not None:  # `recordings_of` makes their targets
        check_cues(cues := validated(cues, Cues, "data.cues"))
        object.__setattr__(dataset, "_cues", cues)
    return dataset


def _build_user_dataset(
    cls: type, target: str, name: str | None, options: dict[str, Any]
) -> Dataset:
    """Instantiate a user's `Dataset` subclass."""
    if not issubclass(cls, Dataset):
        raise PremovError(f"data._target_={target} is not a dataset. Subclass premov.Dataset.")
    if inspect.isabstract(cls):
        missing = " and ".join(sorted(cls.__abstractmethods__))
        raise PremovError(
            f"data._target_={target} is incomplete. Give it {missing}, which every subclass of "
            "premov.Dataset must define."
        )
    subjects = validated(options.pop("subjects", None), tuple[Any, ...] | None, "data.subjects")
    parameters = inspect.signature(cls).parameters
    check_keys = {k: options[k] for k in ("checks", "repair") if k in options.keys() - parameters}
    arguments = {key: value for key, value in options.items() if key not in check_keys}
    if subjects is not None and "subjects" in parameters:
        arguments["subjects"] = list(subjects)
    dataset = cls(**keywords(cls, arguments, "data.", positional=True))
    # Set these afterwards, since a user's constructor need not accept them. The class is frozen.
    if subjects is not None:
        names = validated(subjects, tuple[str, ...], "data.subjects")
        object.__setattr__(dataset, "subjects", names)
    default_name = cls.__name__ if dataset.name == Dataset.name else dataset.name
    object.__setattr__(dataset, "name", str(name or default_name))
    if check_keys:
        object.__setattr__(dataset, "_policy", CheckKeys(**check_keys).policy)
    object.__setattr__(dataset, "_built_from", {"_target_": target, **options})
    return dataset


def policy_of(dataset: Dataset) -> Policy:
    """Return what ``data.checks`` and ``data.repair`` ask of any dataset, also a user's class."""
    if isinstance(dataset, CheckKeys):
        return dataset.policy
    return getattr(dataset, "_policy", Policy())


def is_checked(config: Mapping[str, Any]) -> bool:
    """Tell whether the source of these keys has its targets checked. Simulated ones are not."""
    name = config.get("name")
    return "_target_" in config or (
        name in preset_names("data") and "checks" in data_preset(str(name))
    )
