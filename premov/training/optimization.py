"""Build an optimizer and its learning rate schedule from the settings of those names."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

from pytorch_lightning import LightningModule
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import CyclicLR, OneCycleLR, ReduceLROnPlateau

from premov.config.classes import instantiate, with_class_names
from premov.config.typed import require, unknown
from premov.errors import PremovError
from premov.notes import Code, Note

MakeOptimizer = Callable[[Iterable[nn.Parameter]], Optimizer]
MakeScheduler = Callable[[Optimizer], Any]
"""Returns a scheduler, or Lightning's dictionary with a ``scheduler`` and its ``interval``."""

_PER_BATCH = (OneCycleLR.__name__, CyclicLR.__name__)  # as torch's manual says
_RATES = ("lr", "max_lr", "base_lr", "min_lr", "eta_min")
_LENGTHS = ("total_steps", "T_max", "T_0", "total_iters", "step_size", "milestones")


def configure_optimizers(
    module: LightningModule, make_optimizer: MakeOptimizer, make_scheduler: MakeScheduler | None
) -> Any:
    """Return what Lightning's hook of this name returns."""
    optimizer = make_optimizer([weight for weight in module.parameters() if weight.requires_grad])
    if make_scheduler is None:
        return optimizer
    trainer, schedule = module.trainer, make_scheduler(optimizer)
    if not isinstance(schedule, dict):
        name, length = type(schedule).__name__, getattr(schedule, "total_steps", None)
        schedule = {"scheduler": schedule, "interval": _interval(name, length, trainer.max_epochs)}
    if isinstance(schedule["scheduler"], ReduceLROnPlateau):
        monitored: dict[str, Any] = {"monitor": "train/loss"}  # as in a refit
        if trainer.enable_validation:
            monitored = {"monitor": "val/loss", "frequency": trainer.check_val_every_n_epoch or 1}
        schedule = monitored | schedule
    return {"optimizer": optimizer, "lr_scheduler": schedule}


def step_scheduler(scheduler: Any, metric: Any) -> None:
    """Step as Lightning does, but keep the last rate of a cycle that has ended, as in a refit."""
    if metric is not None:
        scheduler.step(metric)
    elif not isinstance(scheduler, OneCycleLR) or scheduler.last_epoch < scheduler.total_steps:
        scheduler.step()


def build_optimizer(
    options: Mapping[str, Any], module: nn.Module, weights: Iterable[nn.Parameter]
) -> Optimizer:
    """Build the optimizer. ``options["params"]`` may list groups of the ``module``'s layers."""
    options = dict(options)
    groups = _parameter_groups(options.pop("params", None) or [], module, list(weights))
    optimizer: Optimizer = build(options, "optimizer", groups)
    return optimizer


def scale_rates(options: Any, factor: float, key: str = "") -> Any:
    """Multiply every learning rate in these settings, including those of groups of layers."""
    if isinstance(options, Mapping):
        return {name: scale_rates(value, factor, name) for name, value in options.items()}
    if isinstance(options, list):
        return [scale_rates(value, factor, key) for value in options]
    return factor * options if key in _RATES and isinstance(options, int | float) else options


def _parameter_groups(groups: Any, module: nn.Module, weights: list[nn.Parameter]) -> list[Any]:
    """Give each weight to the first group that names it. The others come last, as one group."""
    if not groups:
        return weights
    example = "a list such as [{params: [encoder, '*.bias'], lr: 0.0001}]"
    is_valid = isinstance(groups, list) and all(
        isinstance(g, dict) and "params" in g for g in groups
    )
    require(is_valid, "optimizer.params", groups, example)
    names = {weight: unwrapped_name(key) for key, weight in module.named_parameters()}
    filled = []
    for group in groups:
        patterns = group["params"] if isinstance(group["params"], list) else [group["params"]]
        patterns = [str(pattern) for pattern in patterns]
        for pattern in patterns:
            if not any(is_within(name, [pattern]) for name in names.values()):
                raise unknown("layer in optimizer.params called", pattern, list(names.values()))
        filled.append(
            group | {"params": [w for w in weights if is_within(names.get(w, ""), patterns)]}
        )
        weights = [weight for weight in weights if not is_within(names.get(weight, ""), patterns)]
    return filled + ([{"params": weights}] if weights else [])


def unwrapped_name(key: str) -> str:
    """Strip the prefixes that the wrappers of a network add to its parameters' names."""
    while key.startswith("network."):
        key = key.removeprefix("network.")
    return key


def is_within(key: str, layers: Sequence[str]) -> bool:
    """Return whether a parameter is in one of the ``layers``, which may hold wildcards."""
    return any(fnmatchcase(f"{key}.", f"{unwrapped_name(layer)}.*") for layer in layers)


class Schedule:
    """The ``scheduler`` settings, sized for a fit of ``n_epochs`` with ``steps_per_epoch``.

    A length that is null is that of the whole fit. A scheduler steps after each batch if
    ``interval`` is ``step``, or if torch made it for that.
    """

    def __init__(self, options: Mapping[str, Any], n_epochs: int, steps_per_epoch: int) -> None:
        self.options = dict(options)
        interval = self.options.pop("interval", None)
        require(
            interval in (None, "step", "epoch"), "scheduler.interval", interval, "step or epoch"
        )
        # SequentialLR and ChainedScheduler hold others.
        self.parts = [self.options, *self.options.get("schedulers", [])]
        intervals = [_interval(_class_name(part), _length(part), n_epochs) for part in self.parts]
        self.interval = interval or ("step" if "step" in intervals else "epoch")
        self.n_steps = n_epochs * (steps_per_epoch if self.interval == "step" else 1)

    def __call__(self, optimizer: Optimizer) -> dict[str, Any]:
        return {"scheduler": self._scheduler(self.options, optimizer), "interval": self.interval}

    def _scheduler(self, options: Mapping[str, Any], optimizer: Optimizer) -> Any:
        options = {key: value for key, value in options.items() if key != "name"}
        for key in ("total_steps", "T_max"):
            if key in options and options[key] is None and "steps_per_epoch" not in options:
                options[key] = self.n_steps
        chained = {}
        if "schedulers" in options:
            parts = options.pop("schedulers")
            chained["schedulers"] = [self._scheduler(part, optimizer) for part in parts]
        return build(options, "scheduler", optimizer=optimizer, **chained)

    def notes(self) -> list[Note]:
        """Warn of a schedule that outlasts the fit, or of a cycle that ends before it."""
        for part in self.parts:
            length = _length(part)
            is_cycle = _class_name(part) == OneCycleLR.__name__ and part is self.options
            if length and (length > self.n_steps + 1 or (is_cycle and length < self.n_steps)):
                unit = "batches" if self.interval == "step" else "epochs"
                return [Code.SCHEDULE_LENGTH.note(length=length, unit=unit, n_steps=self.n_steps)]
        return []


def _class_name(options: Any) -> str:
    has_class = isinstance(options, Mapping) and "_target_" in options
    require(has_class, "scheduler.schedulers", options, "a list of classes, each as a _target_")
    return str(with_class_names(options["_target_"])).rpartition(".")[2]


def _length(options: Mapping[str, Any]) -> int | None:
    """Return the steps that a scheduler takes to end, or to change the rate for the first time."""
    if options.get("epochs") and options.get("steps_per_epoch"):
        return int(options["epochs"] * options["steps_per_epoch"])
    length = next((options[key] for key in _LENGTHS if options.get(key)), None)
    length = length[0] if isinstance(length, list) else length
    return length if isinstance(length, int) else None


def _interval(scheduler: str, length: int | None, n_epochs: int | None) -> str:
    counts_epochs = length is not None and length == n_epochs
    return "step" if scheduler in _PER_BATCH and not counts_epochs else "epoch"


def build(options: Mapping[str, Any], key: str, *args: Any, **kwargs: Any) -> Any:
    """Instantiate ``options`` with further arguments that no config can hold."""
    try:
        return instantiate({**options, "_partial_": True}, key)(*args, **kwargs)
    except (TypeError, ValueError) as error:
        raise PremovError(f"{error}. Check the {key} keys.") from error
