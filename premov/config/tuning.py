"""The ``tune`` keys, and the Optuna samplers and pruners that they name."""

import inspect
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from optuna.exceptions import ExperimentalWarning
from optuna.pruners import BasePruner, NopPruner
from optuna.samplers import BaseSampler, GridSampler
from pydantic import PositiveFloat

from premov.config.classes import import_class, instantiate, with_class_names
from premov.config.presets import tune_preset
from premov.config.search_space import Space
from premov.config.typed import keywords, plain, require
from premov.errors import PremovError
from premov.limits import MAX_DRAWS, require_within

_REGRESSION_METRICS = ("r", "r_trial", "r2", "rmse")  # the first of each is the default
_CLASSIFIER_METRICS = ("balanced_accuracy", "accuracy")
_LOGGED_AS = dict.fromkeys(("r", "r_trial"), "val/r")
_LOGGED_AS |= dict.fromkeys(_CLASSIFIER_METRICS, "val/accuracy")


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The ``tune`` keys, explained in ``conf/tune.yaml``, but for ``storage``, which is not stored.

    ``legacy`` marks a search that an earlier release began. It keeps its search space, and prunes
    on the validation loss.
    """

    n_trials: int
    prune: bool
    scope: Literal["subject", "all"]
    metric: str | None
    timeout_min: PositiveFloat | None
    sampler: dict[str, Any]
    pruner: dict[str, Any] | None
    legacy: bool = False

    def __post_init__(self) -> None:
        require(self.n_trials > 0, "tune.n_trials", self.n_trials, "1 or more")
        require_within(self.n_trials, MAX_DRAWS, "tune.n_trials is", "trials", "Lower it.")
        require(self.prune or not self.pruner, "tune.prune", "false", "true, to use tune.pruner")

    @classmethod
    def from_plain(cls, config: Mapping[str, Any]) -> Self:
        """Validate the keys. A sampler or a pruner may be the name of a preset."""
        values = dict(config)
        for group in ("sampler", "pruner"):
            if isinstance(values.get(group), str):
                values[group] = tune_preset(group, values[group])
        return cls(**keywords(cls, values, "tune."))

    def stored(self) -> dict[str, Any]:
        return dict(with_class_names(plain(self)))

    def for_model(self, classifier: bool) -> Self:
        """Fill in the default metric, and refuse one that this kind of model does not have."""
        metrics = _CLASSIFIER_METRICS if classifier else _REGRESSION_METRICS
        metric = self.metric or metrics[0]
        require(metric in metrics, "tune.metric", metric, f"one of {', '.join(metrics)}")
        if self.pruner and self.scope == "subject" and metric not in _LOGGED_AS:
            raise PremovError(
                f"No epoch measures {metric}, so tune.pruner could stop no trial. Leave it out, or "
                "set tune.scope=all."
            )
        return replace(self, metric=metric)

    @property
    def direction(self) -> Literal["minimize", "maximize"]:
        return "minimize" if self.metric == "rmse" else "maximize"

    @property
    def epoch_metric(self) -> str | None:
        """The score in the Trainer's log on which a network is pruned, if it logs one that fits."""
        return "val/loss" if self.legacy else _LOGGED_AS.get(str(self.metric))

    def make_sampler(self, space: Space, seed: int, n_taken: int) -> BaseSampler:
        """Make the sampler of the trial that follows ``n_taken`` others.

        A sampler's random state is not stored. With one seed for the study, every worker and every
        resume would sample the first trials again. Only a grid must keep its seed: it is the order.
        """
        options, cls = dict(self.sampler), _class_of(self.sampler, "sampler", BaseSampler)
        if options.get("seed") is not None:
            seed = options["seed"]
            require(type(seed) is int and seed >= 0, "tune.sampler.seed", seed, "0 or more")
        if issubclass(cls, GridSampler):
            hint = "null, as the grid comes from search"
            require(not options.get("search_space"), "tune.sampler.search_space", "given", hint)
            options |= {"search_space": space.grid(), "seed": seed}
        elif "seed" in inspect.signature(cls).parameters:
            options["seed"] = (seed * 100_003 + n_taken) % 2**32
        sampler: BaseSampler = _instantiate(options, "sampler")
        return sampler

    def make_pruner(self, n_subjects: int) -> BasePruner:
        if not self.prune:
            return NopPruner()
        options = self.pruner or tune_preset("pruner", "wilcoxon" if n_subjects > 1 else "median")
        _class_of(options, "pruner", BasePruner)
        pruner: BasePruner = _instantiate(options, "pruner")
        return pruner


def _class_of(options: Mapping[str, Any], group: str, base: type) -> type:
    key, expected = f"tune.{group}._target_", f"a class of optuna.{group}s"
    require("_target_" in options, key, "missing", expected)
    cls = import_class(options["_target_"], key)
    require(issubclass(cls, base), key, options["_target_"], expected)
    return cls


def _instantiate(options: Mapping[str, Any], group: str) -> Any:
    with warnings.catch_warnings(action="ignore", category=ExperimentalWarning):
        return instantiate(options, f"tune.{group}")
