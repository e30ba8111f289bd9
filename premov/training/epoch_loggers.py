"""What premov changes in Lightning's loggers: curves by epoch, and TensorBoard's HPARAMS."""

from argparse import Namespace
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pytorch_lightning.loggers import Logger, TensorBoardLogger, WandbLogger
from pytorch_lightning.utilities import rank_zero_only

from premov.storage.files import write_text

if TYPE_CHECKING:
    from wandb.sdk.wandb_run import Run


def _is_by_epoch(name: str, metrics: Mapping[str, float]) -> bool:
    """``self.log`` adds the epoch, and ``_step`` to a value that is also logged for each epoch."""
    return "epoch" in metrics and not name.endswith("_step")


def log_by_epoch(logger: Logger, metrics: Mapping[str, float], step: int | None = None) -> None:
    """Stand in for a logger's ``log_metrics``, with the epoch in place of the step."""
    by_epoch = {name: value for name, value in metrics.items() if _is_by_epoch(name, metrics)}
    if by_epoch:
        type(logger).log_metrics(logger, by_epoch, int(metrics["epoch"]))
    if by_step := {name: value for name, value in metrics.items() if name not in by_epoch}:
        type(logger).log_metrics(logger, by_step, step)


class WandbFitLogger(WandbLogger):
    """One of the fits in a W&B run. It has its own epoch axis, and writes ``done`` at its end."""

    def __init__(self, run: "Run", prefix: str, done: Path, config_keys: set[str]) -> None:
        super().__init__(experiment=run, prefix=prefix)
        self.prefix, self.done, self.config_keys = prefix, done, config_keys
        self.has_axis = {f"{prefix}-epoch"}

    def define_axis(self, name: str, axis: str) -> None:
        if name not in self.has_axis and "*" not in name:  # W&B would take it for a pattern
            self.has_axis.add(name)
            self.experiment.define_metric(name, step_metric=axis)

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        for name in metrics:
            axis = f"{self.prefix}-epoch" if _is_by_epoch(name, metrics) else "trainer/global_step"
            self.define_axis(f"{self.prefix}-{name}", axis)
        super().log_metrics(metrics, step)

    def log_hyperparams(self, params: dict[str, Any] | Namespace) -> None:
        """Add a module's hyperparameters, but let none replace a setting of the run."""
        params = vars(params) if isinstance(params, Namespace) else params
        super().log_hyperparams({key: params[key] for key in params if key not in self.config_keys})

    @rank_zero_only
    def finalize(self, status: str) -> None:
        super().finalize(status)
        if status == "success":
            write_text(self.done, "")


def log_hyperparameters(logger: Logger, config: dict[str, Any]) -> None:
    """Log a run's settings. In TensorBoard, they are its row of the HPARAMS table."""
    logger.log_hyperparams(config)
    if isinstance(logger, TensorBoardLogger):
        from torch.utils.tensorboard.summary import hparams

        # Lightning would also declare the columns. TensorBoard takes them from any one run, which
        # may be a pruned trial with no score. Undeclared, they are gathered from all the runs.
        _, session_start, _ = hparams(dict(_flattened(config)), {})
        logger.experiment.file_writer.add_summary(session_start)


def _flattened(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}/")
        else:
            yield f"{prefix}{key}", value if type(value) in (int, float) else str(value)
