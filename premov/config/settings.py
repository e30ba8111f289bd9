"""Everything that decides a run, apart from its data. ``conf/`` holds the defaults."""

import inspect
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any, Literal

from premov.config.classes import with_class_names
from premov.config.typed import keywords, require, unknown, with_changes
from premov.errors import PremovError
from premov.limits import MAX_DRAWS, MAX_FOLDS, MAX_SFREQ, MAX_THREADS, require_within

Target = Literal["position", "velocity", "acceleration", "speed", "kinematics", "velocity_speed"]
Precision = Literal[  # Lightning's, which takes seconds to import
    "32-true", "64-true", "16-true", "16-mixed", "bf16-true", "bf16-mixed",
    "transformer-engine", "transformer-engine-float16", "64", "32", "16", "bf16", 64, 32, 16,
]  # fmt: skip

# A setting decides the result, unless its field has one of these marks.
NO_EFFECT = {"effect": "none"}
"""It may change when a run resumes, and is no part of the name of a sweep job's folder."""
REPLICATE = {"effect": "replicate"}
"""Another value makes another run of the same condition, which ``compare`` pools with it."""
HASHES = ("data_files", "network_code")
"""Keys of a run's config that are no settings. They show whether its data or code has changed."""


def _positive(group: object, prefix: str, *keys: str) -> None:
    for key in keys:
        value = getattr(group, key)
        require(value is None or value > 0, prefix + key, value, "a number above 0")


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The ``preprocess`` keys, explained in ``conf/preprocess/premovnet.yaml``."""

    name: str
    causal: bool
    sfreq: float | None
    highpass_hz: float | None
    lowpass_hz: float | None
    reference: Literal["average", "chosen", "neighbours", "none"]
    eog_regression: bool
    ica: Literal["eyes", "eyes_muscle", "none"]
    ica_method: Literal["picard", "infomax"]
    band_hz: tuple[float | None, float | None]
    band_filter: Literal["fir", "butterworth"]
    band_order: int
    channels: tuple[str, ...] | None
    exclude: tuple[str, ...]
    zscore: bool
    target_lowpass_hz: float | None
    target_scaling: Literal["minmax", "zscore"]
    smooth_hz: float | None
    align: Literal["none", "euclidean"] = "none"
    fill_in: bool = False

    def __post_init__(self) -> None:
        frequencies = ("sfreq", "highpass_hz", "lowpass_hz", "target_lowpass_hz", "smooth_hz")
        _positive(self, "preprocess.", "band_order", *frequencies)
        sfreq = self.sfreq or 0
        require_within(sfreq, MAX_SFREQ, "preprocess.sfreq is", "Hz", "Lower it, or set null.")
        edges = [0, *(edge for edge in self.band_hz if edge is not None)]
        rising = edges == sorted(set(edges))
        require(rising, "preprocess.band_hz", list(self.band_hz), "[low,high], both above 0")


@dataclass(frozen=True, kw_only=True)
class Split:
    """The ``split`` keys, explained in ``conf/split/holdout.yaml``."""

    name: Literal["holdout", "kfold", "leave_one_run_out", "leave_one_subject_out", "all"]
    val_fraction: float
    seed: int
    test_fraction: float = 0.2
    n_folds: int = 5
    shuffle: bool = False
    repeats: int = 1
    by: Literal["trial", "block"] = "trial"
    val_subjects: bool = False
    train_minutes: float | None = None

    def __post_init__(self) -> None:
        for key in ("val_fraction", "test_fraction"):
            value = getattr(self, key)
            require(0 < value < 1, f"split.{key}", value, "a number between 0 and 1")
        _positive(self, "split.", "repeats", "train_minutes")
        require(self.seed >= 0, "split.seed", self.seed, "0 or more")
        require(self.n_folds > 1, "split.n_folds", self.n_folds, "2 or more")
        if self.name in ("holdout", "kfold"):
            n_folds = self.repeats * (self.n_folds if self.name == "kfold" else 1)
            keys = "split.repeats and split.n_folds" if self.name == "kfold" else "split.repeats"
            require_within(n_folds, MAX_FOLDS, f"With {keys} there are", "folds", "Ask for fewer.")
        require(self.repeats == 1 or self.shuffle, "split.shuffle", "false", "true for repeats")


@dataclass(frozen=True, kw_only=True)
class Training:
    """The ``trainer`` keys, explained in ``conf/trainer/fast.yaml``. Only networks use them.

    ``extra`` holds further arguments of Lightning's ``Trainer``. A config has them beside the rest.
    """

    name: str
    max_epochs: int
    patience: int
    batch_size: int
    lr: float
    weight_decay: float
    epoch_fraction: float
    average_epochs: float
    accelerator: str = field(metadata=REPLICATE)
    devices: Any = field(metadata=REPLICATE, hash=False)
    strategy: str = field(metadata=REPLICATE)
    precision: Precision
    enable_progress_bar: bool = field(metadata=REPLICATE)
    extra: dict[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        _positive(self, "trainer.", "max_epochs", "patience", "lr", "epoch_fraction")
        require(self.batch_size > 1, "trainer.batch_size", self.batch_size, "2 or more")
        require(
            self.epoch_fraction <= 1, "trainer.epoch_fraction", self.epoch_fraction, "1 or less"
        )
        for key in ("weight_decay", "average_epochs"):
            require(getattr(self, key) >= 0, f"trainer.{key}", getattr(self, key), "0 or more")
        # Lightning also takes -1 for all of them, and "0,2" for [0,2].
        usable = re.fullmatch(r"auto|-1|[1-9]\d*|\d+,[\d, ]*|\[\d[\d, ]*\]", str(self.devices))
        require(bool(usable), "trainer.devices", self.devices, "a number above 0, a list, or auto")
        if isinstance(self.devices, int):
            require_within(self.devices, MAX_THREADS, "trainer.devices is", "devices", "Lower it.")
        if self.extra:
            from pytorch_lightning import Trainer  # takes seconds, so only when there is a need

            known = dict.fromkeys([*self._own_keys(), *inspect.signature(Trainer).parameters])
            for key in self.extra:
                if key not in known:
                    raise unknown("setting", f"trainer.{key}", [f"trainer.{k}" for k in known])

    @property
    def as_published(self) -> bool:
        """Whether a network is trained with nothing that its paper lacks, such as a refit."""
        return self.name == "paper"

    @classmethod
    def _own_keys(cls) -> list[str]:
        return [f.name for f in fields(cls) if f.name != "extra"]

    @classmethod
    def arguments(cls, config: Mapping[str, Any]) -> dict[str, Any]:
        """The constructor's arguments for the flat keys of a config."""
        own = {key: value for key, value in config.items() if key in cls._own_keys()}
        return own | {"extra": {key: value for key, value in config.items() if key not in own}}

    def to_plain(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self._own_keys()} | self.extra


@dataclass(frozen=True, kw_only=True)
class Window:
    lag_ms: float
    gap_ms: float = 0.0

    def __post_init__(self) -> None:
        require(self.lag_ms >= 0, "window.lag_ms", self.lag_ms, "0 or more")
        require(self.gap_ms >= 0, "window.gap_ms", self.gap_ms, "0 or more")

    def n_times(self, sfreq: float) -> int:
        """Samples in a window that holds lags 0..L."""
        return round(self.lag_ms * sfreq / 1000) + 1


@dataclass(frozen=True, kw_only=True)
class Classify:
    """The ``classify`` keys, explained in ``conf/config.yaml``. Only classifiers use them."""

    labels: Literal["annotations", "direction"]
    n_directions: int
    align: Literal["start", "end", "target"]
    epoch_s: tuple[float, float] | None
    longest_s: float | None
    reject_uv: float | None
    problems: Literal["all", "pairs_and_all", "orthogonal"]
    block_folds: int | None
    course_s: float | None
    n_permutations: int
    enabled: bool | None = None

    def __post_init__(self) -> None:
        _positive(self, "classify.", "longest_s", "reject_uv", "course_s", "n_permutations")
        for key in ("n_directions", "block_folds"):
            value = getattr(self, key)
            require(value is None or value > 1, f"classify.{key}", value, "2 or more")
        if self.n_directions:
            cause = "classify.n_directions is"
            require_within(self.n_directions, MAX_DRAWS, cause, "directions", "Lower it.")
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
        is_speed = self.max_speed is None or self.max_speed > 1e-300  # or a step rounds to 0
        require(is_speed, "device.max_speed", self.max_speed, "a number above 0")
        if not self.enabled and (self.low, self.high, self.max_speed) != (None, None, None):
            raise PremovError("Only a device's decoder has limits. Add experiment=device.")


@dataclass(frozen=True, kw_only=True)
class Adapting:
    """The ``adapt`` keys, explained in ``conf/config.yaml``."""

    freeze: tuple[str, ...] | None = None
    lr: float | None = None

    def __post_init__(self) -> None:
        _positive(self, "adapt.", "lr")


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
        usable = self.name in ("csv", "wandb") or "_target_" in self.options
        require(usable, "logger.name", self.name, "one of csv, wandb, or give logger._target_")

    @classmethod
    def arguments(cls, config: Mapping[str, Any]) -> dict[str, Any]:
        """The constructor's arguments for the flat keys of a config."""
        if "_target_" not in config:
            return dict(config)
        options = _named(config)
        return {"name": options.pop("name"), "options": options}

    def to_plain(self) -> dict[str, Any]:
        if self.options:
            return {"name": self.name, **self.options}
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "options"}


def _named(config: Mapping[str, Any]) -> dict[str, Any]:
    """A user's YAML may have a ``_target_`` and no ``name``. It is then named after its class."""
    if config.get("name") is None and "_target_" in config:
        return {**config, "name": str(with_class_names(config["_target_"])).rpartition(".")[2]}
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
    """

    model: dict[str, Any]
    preprocess: Recipe
    split: Split
    trainer: Training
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
    ensemble: int = 1
    device: Device = field(default_factory=Device)
    adapt: Adapting = field(default_factory=Adapting)
    seed: int = field(metadata=REPLICATE)
    audit: bool = field(metadata=REPLICATE)
    score_uncleaned: bool
    report: bool = field(metadata=REPLICATE)
    cache: bool = field(metadata=NO_EFFECT)
    threads: int | None = field(metadata=NO_EFFECT)
    checkpoint_dir: Path | None = field(metadata=NO_EFFECT)

    def __post_init__(self) -> None:
        _positive(self, "", "threads", "ensemble")
        require_within(self.threads or 0, MAX_THREADS, "threads is", "threads", "Lower it.")
        require(0 <= self.seed < 2**32, "seed", self.seed, "a whole number from 0 to 2^32 - 1")
        if self.device.enabled:
            require(self.preprocess.causal, "preprocess.causal", "false", "true for a device")
        require("name" in self.model, "model.name", "missing", "a model's name")
        for group in ("optimizer", "scheduler", "loss"):
            keys = getattr(self, group)
            if group != "scheduler" or keys.keys() - {"name"} or keys.get("name") != "none":
                remedy = f"a class, or choose another preset with {group}=NAME"
                require("_target_" in keys, f"{group}._target_", "missing", remedy)

    @property
    def is_pool(self) -> bool:
        """Whether one decoder is fitted to several people."""
        return self.pool or self.split.name == "leave_one_subject_out"

    @classmethod
    def from_plain(cls, config: Mapping[str, Any]) -> "Settings":
        values = {key: value for key, value in config.items() if key not in ("data", *HASHES)}
        if isinstance(values.get("augment"), str):
            raise PremovError("Choose a preset of augment with configure(augment=NAME).")
        if isinstance(values.get("model"), type):
            values["model"] = {"_target_": values["model"]}
        readers = dict.fromkeys(("model", "augment", "optimizer", "scheduler", "loss"), _named)
        readers |= {"trainer": Training.arguments, "logger": Logger.arguments}
        for group, read in readers.items():
            if isinstance(values.get(group), Mapping):
                values[group] = read(values[group])
        return cls(**keywords(cls, values, ""))

    def replace(self, changes: Mapping[str, Any]) -> "Settings":
        """Make a copy with other values.

        Args:
            changes: The values by their command-line keys, as in ``{"window.lag_ms": 150}``.
        """
        return self.from_plain(with_changes(self, changes))


def keys_marked(mark: Mapping[str, str], group: type = Settings, prefix: str = "") -> list[str]:
    """The command-line keys of the settings that are `NO_EFFECT`, or `REPLICATE`."""
    keys = []
    for setting in fields(group):
        if setting.metadata == mark:
            keys.append(prefix + setting.name)
        elif isinstance(setting.type, type) and is_dataclass(setting.type):
            keys += keys_marked(mark, setting.type, f"{prefix}{setting.name}.")
    return keys
