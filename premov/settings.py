"""Everything that decides a run, apart from its data. ``conf/`` holds the defaults."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from premov.typed import keywords, plain, require

Target = Literal["position", "velocity", "acceleration", "speed", "kinematics", "velocity_speed"]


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
    reference: Literal["average", "neighbours", "none"]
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

    def __post_init__(self) -> None:
        frequencies = ("sfreq", "highpass_hz", "lowpass_hz", "target_lowpass_hz", "smooth_hz")
        _positive(self, "preprocess.", "band_order", *frequencies)
        edges = [0, *(edge for edge in self.band_hz if edge is not None)]
        rising = edges == sorted(set(edges))
        require(rising, "preprocess.band_hz", list(self.band_hz), "[low,high], both above 0")


@dataclass(frozen=True, kw_only=True)
class Split:
    """The ``split`` keys, explained in ``conf/split/holdout.yaml``."""

    name: Literal["holdout", "kfold", "leave_one_run_out", "leave_one_subject_out"]
    val_fraction: float
    seed: int
    test_fraction: float = 0.2
    n_folds: int = 5
    shuffle: bool = False
    repeats: int = 1
    by: Literal["trial", "block"] = "trial"

    def __post_init__(self) -> None:
        for key in ("val_fraction", "test_fraction"):
            value = getattr(self, key)
            require(0 < value < 1, f"split.{key}", value, "a number between 0 and 1")
        _positive(self, "split.", "repeats")
        require(self.seed >= 0, "split.seed", self.seed, "0 or more")
        require(self.n_folds > 1, "split.n_folds", self.n_folds, "2 or more")
        require(self.repeats == 1 or self.shuffle, "split.shuffle", "false", "true for repeats")


@dataclass(frozen=True, kw_only=True)
class Training:
    """The ``trainer`` keys, explained in ``conf/trainer/fast.yaml``. Only networks use them."""

    name: str
    max_epochs: int
    patience: int
    batch_size: int
    lr: float
    weight_decay: float
    epoch_fraction: float
    average_epochs: float
    accelerator: str
    devices: int
    strategy: Literal["auto", "ddp", "ddp_spawn"]
    precision: Literal["32-true", "bf16-mixed", "16-mixed"]
    enable_progress_bar: bool

    def __post_init__(self) -> None:
        _positive(self, "trainer.", "max_epochs", "patience", "lr", "epoch_fraction", "devices")
        require(self.batch_size > 1, "trainer.batch_size", self.batch_size, "2 or more")
        require(
            self.epoch_fraction <= 1, "trainer.epoch_fraction", self.epoch_fraction, "1 or less"
        )
        for key in ("weight_decay", "average_epochs"):
            require(getattr(self, key) >= 0, f"trainer.{key}", getattr(self, key), "0 or more")


@dataclass(frozen=True, kw_only=True)
class Window:
    lag_ms: float

    def __post_init__(self) -> None:
        require(self.lag_ms >= 0, "window.lag_ms", self.lag_ms, "0 or more")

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

    def __post_init__(self) -> None:
        _positive(self, "classify.", "longest_s", "reject_uv", "course_s", "n_permutations")
        for key in ("n_directions", "block_folds"):
            value = getattr(self, key)
            require(value is None or value > 1, f"classify.{key}", value, "2 or more")
        start, stop = self.epoch_s or (0, 1)
        require(start < stop, "classify.epoch_s", [start, stop], "[start,stop] with start first")


@dataclass(frozen=True, kw_only=True)
class Logger:
    """The ``logger`` keys, explained in ``conf/logger/wandb.yaml``."""

    name: Literal["csv", "wandb"]
    project: str = "premov"
    entity: str | None = None
    group: str | None = None
    offline: bool = False


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A run's settings, as in ``conf/config.yaml``. Make them with `premov.configure`.

    ``model`` holds the model's ``name`` and the keyword arguments of its class.
    """

    model: dict[str, Any]
    preprocess: Recipe
    split: Split
    trainer: Training
    logger: Logger
    window: Window
    classify: Classify
    target: Target
    seed: int
    audit: bool
    score_uncleaned: bool
    report: bool
    cache: bool
    threads: int | None
    checkpoint_dir: Path | None

    def __post_init__(self) -> None:
        _positive(self, "", "threads")
        require(0 <= self.seed < 2**32, "seed", self.seed, "a whole number from 0 to 2^32 - 1")
        require("name" in self.model, "model.name", "missing", "a model's name")

    @classmethod
    def from_plain(cls, config: Mapping[str, Any]) -> "Settings":
        return cls(**keywords(cls, {k: v for k, v in config.items() if k != "data"}, ""))

    def replace(self, changes: Mapping[str, Any]) -> "Settings":
        """A copy with other values, by their command-line keys: ``{"window.lag_ms": 150}``."""
        config = plain(self)
        for key, value in changes.items():
            *groups, last = key.split(".")
            node = config
            for group in groups:
                node = node.setdefault(group, {})
                require(isinstance(node, dict), key, "not a setting", "a key of conf/config.yaml")
            node[last] = plain(value)
        return self.from_plain(config)
