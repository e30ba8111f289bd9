"""The typed settings of a run, apart from its data. ``conf/`` holds the defaults."""

import inspect
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from premov import compat
from premov.config.classes import with_class_names
from premov.config.fields import at_most
from premov.config.typed import dotted_keys, keywords, require, unknown, with_changes
from premov.errors import PremovError
from premov.limits import MAX_DRAWS, MAX_FOLDS, MAX_SFREQ, MAX_THREADS, require_within

Target = Literal["position", "velocity", "acceleration", "speed", "kinematics", "velocity_speed"]
Precision = Literal[  # copied from Lightning, which takes seconds to import
    "32-true", "64-true", "16-true", "16-mixed", "bf16-true", "bf16-mixed",
    "transformer-engine", "transformer-engine-float16", "64", "32", "16", "bf16", 64, 32, 16,
]  # fmt: skip
_AtLeastTwo = Annotated[int, Field(ge=2)]
_ThreadCount = Annotated[PositiveInt, at_most(MAX_THREADS, "threads")]

# A setting affects the result, unless its field's metadata is one of these two.
NO_EFFECT = {"effect": "none"}
"""The setting may change when a run resumes, and is left out of a sweep job's folder name."""
REPLICATE = {"effect": "replicate"}
"""Runs that differ only in such settings are replicates, which ``compare`` pools."""
CROSS_ENTROPY = {"_target_": "torch.nn.CrossEntropyLoss"}
"""What ``loss=mse``, the default, means for a classifier."""
PRESET_GROUPS = ("optimizer", "scheduler", "loss", "augment")
"""The groups among whose presets a search may choose."""
HASHES = ("data_files", "network_code")
"""The keys of a run's config that hold hashes of its data and code, and not settings."""


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The ``preprocess`` keys, explained in ``conf/preprocess/premovnet.yaml``."""

    name: str
    causal: bool
    sfreq: Annotated[PositiveFloat, at_most(MAX_SFREQ, "Hz")] | None
    highpass_hz: PositiveFloat | None
    lowpass_hz: PositiveFloat | None
    reference: Literal["average", "chosen", "neighbours", "none"]
    eog_regression: bool
    ica: Literal["eyes", "eyes_muscle", "none"]
    ica_method: Literal["picard", "infomax"]
    band_hz: tuple[float | None, float | None]
    band_filter: Literal["fir", "butterworth"]
    band_order: PositiveInt
    channels: tuple[str, ...] | None
    exclude: tuple[str, ...]
    zscore: bool
    target_lowpass_hz: PositiveFloat | None
    target_scaling: Literal["minmax", "zscore"]
    smooth_hz: PositiveFloat | None
    align: Literal["none", "euclidean"] = "none"
    fill_in: bool = False
    inputs: Literal["eeg", "features"] = "eeg"
    checks: bool = True

    def __post_init__(self) -> None:
        edges = [0, *(edge for edge in self.band_hz if edge is not None)]
        is_rising = edges == sorted(set(edges))
        require(is_rising, "preprocess.band_hz", list(self.band_hz), "[low,high], both above 0")


@dataclass(frozen=True, kw_only=True)
class Split:
    """The ``split`` keys, explained in ``conf/split/holdout.yaml``."""

    name: Literal["holdout", "kfold", "leave_one_run_out", "leave_one_subject_out", "all"]
    val_fraction: Annotated[float, Field(gt=0, lt=1)]
    seed: NonNegativeInt
    test_fraction: Annotated[float, Field(gt=0, lt=1)] = 0.2
    n_folds: _AtLeastTwo = 5
    shuffle: bool = False
    repeats: PositiveInt = 1
    by: Literal["trial", "block"] = "trial"
    val_subjects: bool = False
    train_minutes: PositiveFloat | None = None

    def __post_init__(self) -> None:
        if self.name in ("holdout", "kfold"):
            n_folds = self.repeats * (self.n_folds if self.name == "kfold" else 1)
            keys = "split.repeats and split.n_folds" if self.name == "kfold" else "split.repeats"
            require_within(n_folds, MAX_FOLDS, f"With {keys} there are", "folds", "Ask for fewer.")
        require(self.repeats == 1 or self.shuffle, "split.shuffle", "false", "true for repeats")


def parse_devices(devices: object) -> int | list[int] | None:
    """Read ``trainer.devices`` as a count, as the indices of GPUs, or as None for all of them."""
    text = str(devices)
    if text in ("auto", "-1"):
        return None
    if re.fullmatch(r"[1-9]\d*", text):
        require_within(float(text), MAX_THREADS, "trainer.devices is", "devices", "Lower it.")
        return int(text)
    is_list = re.fullmatch(r"\d+,[\d, ]*|[\[(]\d[\d, ]*[\])]", text)  # "0,2" is Lightning's [0,2]
    require(bool(is_list), "trainer.devices", devices, "a number above 0, a list, or auto")
    indices = [int(index) for index in re.findall(r"\d+", text)]
    require(len(set(indices)) == len(indices), "trainer.devices", devices, "a list with no repeats")
    return indices


@dataclass(frozen=True, kw_only=True)
class TrainerSettings:
    """The ``trainer`` keys, explained in ``conf/trainer/fast.yaml``. Only networks use them.

    ``extra`` holds other arguments of Lightning's ``Trainer``. In a config they are flat keys.
    """

    name: str
    max_epochs: PositiveInt
    patience: PositiveInt
    batch_size: _AtLeastTwo
    lr: PositiveFloat
    weight_decay: NonNegativeFloat
    epoch_fraction: Annotated[float, Field(gt=0, le=1)]
    average_epochs: NonNegativeFloat
    use_model_recipe: bool
    whiten: bool = False
    refit_fraction: Annotated[float, Field(gt=0, le=1)] | None = None
    accelerator: str = field(metadata=REPLICATE)
    devices: Any = field(metadata=REPLICATE, hash=False)
    strategy: str = field(metadata=REPLICATE)
    precision: Precision
    enable_progress_bar: bool = field(metadata=REPLICATE)
    extra: dict[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        parse_devices(self.devices)
        if self.extra:
            from pytorch_lightning import Trainer  # takes seconds, so only if needed

            known = dict.fromkeys([*self._premov_keys(), *inspect.signature(Trainer).parameters])
            for key in self.extra:
                if key not in known:
                    choices = [f"trainer.{name}" for name in known]
                    raise unknown("setting", f"trainer.{key}", choices)

    @classmethod
    def _premov_keys(cls) -> list[str]:
        return [f.name for f in fields(cls) if f.name != "extra"]

    @classmethod
    def arguments(cls, config: Mapping[str, Any]) -> dict[str, Any]:
        """Convert the flat keys of a config to the constructor's arguments."""
        config = compat.trainer_options(config)
        known = {key: value for key, value in config.items() if key in cls._premov_keys()}
        extra = {key: value for key, value in config.items() if key not in known}
        return known | {"extra": extra}

    def to_plain(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self._premov_keys()} | self.extra

    @property
    def as_published(self) -> bool:
        """The released opposite of ``use_model_recipe``."""
        return not self.use_model_recipe


@dataclass(frozen=True, kw_only=True)
class Window:
    """The ``window`` keys, explained in ``conf/config.yaml``."""

    lag_ms: NonNegativeFloat
    gap_ms: NonNegativeFloat = 0.0

    def n_times(self, sfreq: float) -> int:
        """Return the number of samples in a window, from lag 0 to ``lag_ms`` inclusive."""
        return round(self.lag_ms * sfreq / 1000) + 1


@dataclass(frozen=True, kw_only=True)
class Classify:
    """The ``classify`` keys, explained in ``conf/config.yaml``. Only classifiers use them."""

    labels: Literal["annotations", "direction"]
    n_directions: Annotated[_AtLeastTwo, at_most(MAX_DRAWS, "directions")]
    align: Literal["start", "end", "target"]
    epoch_s: tuple[float, float] | None
    longest_s: PositiveFloat | None
    reject_uv: PositiveFloat | None
    problems: Literal["all", "pairs_and_all", "orthogonal"]
    block_folds: _AtLeastTwo | None
    course_s: PositiveFloat | None
    n_permutations: PositiveInt
    enabled: bool | None = None

    def __post_init__(self) -> None:
        if self.course_s:
            cause = "classify.n_permutations is"
            require_within(self.n_permutations, MAX_DRAWS, cause, "permutations", "Lower it.")
        start, stop = self.epoch_s or (0, 1)
        require(start < stop, "classify.epoch_s", [start, stop], "[start,stop] with start first")


@dataclass(frozen=True, kw_only=True)
class Device:
    """The ``device`` keys, explained in ``conf/config.yaml``."""

    enabled: bool = False
    low: tuple[float | None, ...] | None = None
    high: tuple[float | None, ...] | None = None
    max_speed: float | None = None

    def __post_init__(self) -> None:
        is_positive = self.max_speed is None or self.max_speed > 1e-300  # or a step rounds to 0
        require(is_positive, "device.max_speed", self.max_speed, "a number above 0")
        if not self.enabled and (self.low, self.high, self.max_speed) != (None, None, None):
            raise PremovError("Only a device's decoder has limits. Add experiment=device.")


@dataclass(frozen=True, kw_only=True)
class Adapting:
    """The ``adapt`` keys, explained in ``conf/config.yaml``."""

    freeze: tuple[str, ...] | None = None
    lr: PositiveFloat | None = None


@dataclass(frozen=True, kw_only=True)
class Logger:
    """The ``logger`` keys, explained in ``conf/logger/wandb.yaml``.

    Any logger but ``csv`` and ``wandb`` is one of Lightning's. ``options`` then holds its
    ``_target_`` and all its arguments, and ``name`` is only a label.
    """

    name: str
    project: str = "premov"
    entity: str | None = None
    group: str | None = None
    offline: bool = False
    options: dict[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        is_valid = self.name in ("csv", "wandb") or "_target_" in self.options
        require(is_valid, "logger.name", self.name, "one of csv, wandb, or give logger._target_")

    @classmethod
    def arguments(cls, config: Mapping[str, Any]) -> dict[str, Any]:
        """Convert the flat keys of a config to the constructor's arguments."""
        if "_target_" not in config:
            return dict(config)
        options = _with_default_name(config)
        return {"name": options.pop("name"), "options": options}

    def to_plain(self) -> dict[str, Any]:
        if self.options:
            return {"name": self.name, **self.options}
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "options"}


def _with_default_name(config: Mapping[str, Any]) -> dict[str, Any]:
    """Name a group after its class, if the user's YAML has a ``_target_`` and no ``name``."""
    if config.get("name") is None and "_target_" in config:
        path = str(with_class_names(config["_target_"]))
        return {**config, "name": path.rpartition(".")[2]}
    return dict(config)


def _adamw() -> dict[str, Any]:
    return {"name": "adamw", "_target_": "torch.optim.AdamW", "lr": None, "weight_decay": None}


def _mse() -> dict[str, Any]:
    return {"name": "mse", "_target_": "torch.nn.MSELoss"}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A run's settings, as in ``conf/config.yaml``. Make them with `premov.configure`.

    ``model`` holds the model's ``name`` and the keyword arguments of its class. So do
    ``optimizer``, ``scheduler`` and ``loss``, whose class is their ``_target_``.

    ``overridden`` is not a setting. It lists the keys that were given on the command line or to
    `replace`, so that `premov.adapt` can tell ``trainer.max_epochs=200`` from the default of 200.
    """

    model: dict[str, Any]
    preprocess: Recipe
    split: Split
    trainer: TrainerSettings
    optimizer: dict[str, Any] = field(default_factory=_adamw)
    scheduler: dict[str, Any] = field(default_factory=lambda: {"name": "none"})
    loss: dict[str, Any] = field(default_factory=_mse)
    logger: Logger = field(metadata=NO_EFFECT)
    window: Window
    classify: Classify
    target: Target
    include_rest: bool = False
    pool: bool = False
    refit: bool | None = None
    augment: dict[str, Any] | None = None
    ensemble: PositiveInt = 1
    device: Device = field(default_factory=Device)
    adapt: Adapting = field(default_factory=Adapting)
    seed: int = field(metadata=REPLICATE)
    audit: bool = field(metadata=REPLICATE)
    score_uncleaned: bool
    report: bool = field(metadata=REPLICATE)
    cache: bool = field(metadata=NO_EFFECT)
    threads: _ThreadCount | None = field(metadata=NO_EFFECT)
    checkpoint_dir: Path | None = field(metadata=NO_EFFECT)
    overridden: tuple[str, ...] = field(default=(), compare=False, repr=False)

    def __post_init__(self) -> None:
        require(0 <= self.seed < 2**32, "seed", self.seed, "a whole number from 0 to 2^32 - 1")
        if self.device.enabled:
            require(self.preprocess.causal, "preprocess.causal", "false", "true for a device")
        require("name" in self.model, "model.name", "missing", "a model's name")
        for group in ("optimizer", "scheduler", "loss"):
            keys = getattr(self, group)
            if group == "scheduler" and keys == {"name": "none"}:
                continue
            remedy = f"a class, or choose another preset with {group}=NAME"
            require("_target_" in keys, f"{group}._target_", "missing", remedy)

    @property
    def is_pool(self) -> bool:
        """Whether one decoder is fitted to several subjects."""
        return self.pool or self.split.name == "leave_one_subject_out"

    @classmethod
    def from_plain(cls, config: Mapping[str, Any]) -> "Settings":
        """Validate a nested config, such as the content of a run's ``config.yaml``."""
        values = {key: value for key, value in config.items() if key not in ("data", *HASHES)}
        if isinstance(values.get("augment"), str):
            raise PremovError("Choose a preset of augment with configure(augment=NAME).")
        if isinstance(values.get("model"), type):
            values["model"] = {"_target_": values["model"]}
        if isinstance(values.get("model"), Mapping):
            values["model"] = compat.without_mlr_label(values["model"])
        converters = dict.fromkeys(
            ("model", "augment", "optimizer", "scheduler", "loss"), _with_default_name
        )
        converters |= {"trainer": TrainerSettings.arguments, "logger": Logger.arguments}
        for group, convert in converters.items():
            if isinstance(values.get(group), Mapping):
                values[group] = convert(values[group])
        return cls(**keywords(cls, values, ""))

    def replace(self, changes: Mapping[str, Any]) -> "Settings":
        """Return a validated copy with some values overridden.

        Args:
            changes: The values by their command-line keys, as in ``{"window.lag_ms": 150}``.
        """
        config = with_changes(self, changes)
        config["overridden"] = sorted({*self.overridden, *dotted_keys(changes)})
        return self.from_plain(config)

    def to_plain(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "overridden"}


def resolve_training(config: Mapping[str, Any], has_classes: bool) -> dict[str, dict[str, Any]]:
    """Return the ``trainer``, ``optimizer``, ``scheduler`` and ``loss`` that a network trains with.

    The keys that are null in the plain ``config`` are filled in from the ``trainer`` keys.
    """
    trainer = config["trainer"]
    optimizer, scheduler, loss = (
        {key: value for key, value in config[group].items() if key != "name"}  # only a label
        for group in ("optimizer", "scheduler", "loss")
    )
    if optimizer.get("lr") is None:
        optimizer["lr"] = trainer["lr"]
    optimizer["lr"] = config["adapt"]["lr"] or optimizer["lr"]
    # An optimizer that leaves the key out keeps its own default, unless a decay is asked for.
    has_decay = "weight_decay" in optimizer or trainer["weight_decay"]
    if has_decay and optimizer.get("weight_decay") is None:
        optimizer["weight_decay"] = trainer["weight_decay"]
    if scheduler.get("T_max", 0) is None and scheduler.get("interval") != "step":
        scheduler["T_max"] = trainer["max_epochs"]
    if scheduler.get("max_lr", 0) is None:
        scheduler["max_lr"] = optimizer["lr"]
    if has_classes and config["loss"].items() >= _mse().items():
        loss |= CROSS_ENTROPY
    return {"trainer": dict(trainer), "optimizer": optimizer, "scheduler": scheduler, "loss": loss}


def keys_marked(mark: Mapping[str, str], group: type = Settings, prefix: str = "") -> list[str]:
    """List the command-line keys whose ``mark`` is `NO_EFFECT`, or `REPLICATE`."""
    keys = []
    for setting in fields(group):
        if setting.metadata == mark:
            keys.append(prefix + setting.name)
        elif isinstance(setting.type, type) and is_dataclass(setting.type):
            keys += keys_marked(mark, setting.type, f"{prefix}{setting.name}.")
    return keys
