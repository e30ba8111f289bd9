"""Decide which keys a search varies, and refuse those whose value would change nothing."""

import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from premov.config.classes import import_class, user_classes
from premov.config.presets import preset_names, search_space
from premov.config.search_space import RANGE_KEYS, Space, leaves, nested
from premov.config.settings import PRESET_GROUPS, Settings
from premov.config.typed import plain, unknown
from premov.errors import PremovError
from premov.folds.windows import Shape
from premov.models.base import Model
from premov.models.creation import create_model, declared_arguments
from premov.models.regressor import is_estimator
from premov.nesting import check_values

log = logging.getLogger("premov")
_TRAINING_GROUPS = ("trainer", "ensemble", *PRESET_GROUPS)
_LABELS = ("trainer.name", "preprocess.name")
_NOT_IN_THE_FIT = ("accelerator", "strategy", "enable_progress_bar", "log_every_n_steps")
_NOTHING_LEFT = (
    "Nothing is left to search: each key is fixed, null, or does not apply to this model. Add a "
    "key under search, or use premov train."
)
_ANY_SHAPE = Shape(("F3", "Fz", "F4", "C3", "Cz", "C4", "P3", "P4"), 101, ("x", "y"), 100.0)


def default_search(settings: Settings, classifier: bool) -> dict[str, Any]:
    """Return the model's preset in ``conf/search``, as far as it applies to these settings."""
    preset = "custom" if user_classes(settings.model) else settings.model["name"]
    return applicable(search_space(preset), settings, classifier)


def applicable(preset: Mapping[str, Any], settings: Settings, classifier: bool) -> dict[str, Any]:
    """Remove from a preset's space the keys that the user has fixed, and those that do nothing.

    A key that the user has set under ``search`` stays. A user's closed-form model gets the keys of
    mLR's preset in place of a network's.
    """
    check_values({"search": preset})
    space = leaves(preset)
    if user_classes(settings.model) and not needs_training(settings) and "trainer.lr" in space:
        space = leaves(search_space("mlr")) | space
    reason_if_idle = _idle_keys(space, settings, classifier)
    kept = {
        key: leaf
        for key, leaf in space.items()
        if _is_set(f"search.{key}", settings) or not (_is_set(key, settings) or reason_if_idle(key))
    }
    if not kept:
        raise PremovError(_NOTHING_LEFT)
    return dict(preset) if kept == leaves(preset) else nested(kept)


def checked(search: Mapping[str, Any], settings: Settings, classifier: bool) -> dict[str, Any]:
    """Return the space as it is searched and stored. Refuse a key that would change nothing."""
    check_values({"search": search})
    search = dict(plain(search))
    given = leaves(search)
    if not given:
        raise PremovError(_NOTHING_LEFT)
    space = {key: _as_meant(key, leaf, settings) for key, leaf in given.items()}
    Space(nested(space))  # which refuses a malformed leaf
    reason_if_idle = _idle_keys(space, settings, classifier)
    for key, leaf in space.items():
        if reason := reason_if_idle(key):
            raise PremovError(
                f"{reason}, so searching {key} would change nothing. Set search.{key}=null."
            )
        if (group := key.removesuffix(".name")) in PRESET_GROUPS:
            for name in leaf.get("choices", [leaf]):
                if name not in preset_names(group):
                    raise unknown(f"{group} preset", name, preset_names(group))
        if key.startswith("preprocess.") and classifier and settings.classify.course_s:
            raise PremovError(
                f"classify.course_s needs the same {key} in every fold. Leave out one of the two."
            )
        if key == "window.gap_ms":
            log.warning(
                "Searching window.gap_ms chooses the task, and not only the decoder: each gap "
                "predicts another distance ahead. Compare its score only with runs at that gap."
            )
        if _is_set(key, settings):
            log.warning("%s is set, and also under search. It is searched.", key)
    return search if repr(space) == repr(given) else nested(space)


def _is_set(key: str, settings: Settings) -> bool:
    """Return whether the user has set this key, or one within it."""
    return any(f"{other}.".startswith(f"{key}.") for other in settings.overridden)


def _as_meant(key: str, leaf: Any, settings: Settings) -> Any:
    """Undo Hydra's merge of a range with choices, and make the bounds of a float floats."""
    if not isinstance(leaf, Mapping):
        return leaf
    leaf = {name: value for name, value in leaf.items() if value is not None}
    if "choices" in leaf and leaf.keys() & RANGE_KEYS:
        wants_choices = _is_set(f"search.{key}.choices", settings)
        if wants_choices == any(_is_set(f"search.{key}.{name}", settings) for name in RANGE_KEYS):
            raise PremovError(f"search.{key} has both choices and a range. Set either to null.")
        leaf = {name: v for name, v in leaf.items() if (name == "choices") == wants_choices}
    bounds = leaf.get("low"), leaf.get("high")
    is_whole = type(bounds[0]) is type(bounds[1]) is type(leaf.get("step", 1)) is int
    if is_whole and "step" not in leaf and (bounds == (0, 1) or _is_float(key, settings)):
        leaf |= {"low": float(leaf["low"]), "high": float(leaf["high"])}
    return leaf


def _is_float(key: str, settings: Settings) -> bool:
    """Tell a float by its value or else by its class's signature. Milliseconds may stay whole."""
    *groups, name = key.split(".")
    config = plain(settings)
    value = config
    for part in key.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    if type(value) is float or not groups:
        return type(value) is float and not name.endswith("_ms")
    owner = getattr(settings, groups[0])
    parameter = declared_arguments(owner).get(name) if owner else None
    return parameter is not None and (
        type(parameter.default) is float or "float" in str(parameter.annotation)
    )


def _idle_keys(
    space: Mapping[str, Any], settings: Settings, classifier: bool
) -> Callable[[str], str]:
    """Make a function that says why a key of this space changes nothing, or else returns ""."""
    model, config = settings.model, plain(settings)
    is_any_class = bool(space.keys() & {"model._target_", "model.module"})
    is_trained = is_any_class or needs_training(settings)

    def is_given(key: str) -> bool:
        group, name = key.split(".")
        return key in space or config[group].get(name) is not None

    def reason(key: str) -> str:
        group, _, name = key.partition(".")
        is_external = bool(user_classes(model)) or "network" in model
        if key in _LABELS or (key == "model.name" and is_external):
            return f"{key} is only a label"
        if group in _TRAINING_GROUPS and not is_trained:
            return f"{model['name']} is solved exactly, and not trained"
        if group == "trainer" and name in _NOT_IN_THE_FIT:
            return f"{key} is no part of what is learned"
        if group == "window" and classifier:
            return "A classifier reads whole epochs"
        is_optimized = group in ("optimizer", "scheduler")
        is_rate = group == "trainer" and name in ("lr", "weight_decay")
        if (is_optimized or is_rate) and not is_any_class and _has_own_optimizer(model):
            return f"{model['name']} makes its own optimizer"
        if is_rate and is_given(f"optimizer.{name}"):
            return f"optimizer.{name} overrides {key}"
        if key in ("trainer.lr", "optimizer.lr") and is_given("scheduler.max_lr"):
            return f"scheduler.max_lr overrides {key}"
        for dependent, switch, off in (
            ("preprocess.band_order", "band_filter", "fir"),
            ("preprocess.ica_method", "ica", "none"),
        ):
            is_off = config["preprocess"][switch] == off and f"preprocess.{switch}" not in space
            if key == dependent and is_off:
                return f"preprocess.{switch} is {off}"
        return ""

    return reason


def needs_training(settings: Settings) -> bool:
    """Return whether the model is trained by gradient descent, without reading any data."""
    if "network" in settings.model:
        return True
    if classes := user_classes(settings.model):
        cls = import_class(settings.model.get("_target_") or classes[-1], "model")
        if not issubclass(cls, Model):
            return not is_estimator(cls)
    with suppress(Exception):  # it may need another shape. Fitting says what else is wrong.
        return create_model(settings.model, _ANY_SHAPE).is_trainable()
    return True


def _has_own_optimizer(model: Mapping[str, Any]) -> bool:
    if not (path := model.get("_target_") or model.get("module")):
        return False
    hook = getattr(import_class(path, "model"), "configure_optimizers", None)
    return hook is not None and not hook.__module__.startswith(("premov.", "pytorch_lightning."))
