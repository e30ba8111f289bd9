"""Experiment tracking through Lightning's loggers: CSV, W&B, or any other by its ``_target_``.

A run holds a fit for each subject and fold, and each Trainer counts its steps from 0. So each fit
logs under a name of its own. Lightning is imported only when a logger is created.
"""

from __future__ import annotations

import inspect
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from premov.config.classes import import_class, instantiate
from premov.config.settings import Logger
from premov.errors import PremovError
from premov.storage.files import file_name, shortened
from premov.storage.run_folder import RunFolder

if TYPE_CHECKING:
    from pytorch_lightning.loggers import Logger as LightningLogger


class Tracker:
    """``logger=csv``: each network's fit writes its ``metrics.csv`` below ``logs/``."""

    def __init__(self, run: RunFolder) -> None:
        self.run = run

    def fold_logger(self, subject: str, fold: str) -> LightningLogger:
        from pytorch_lightning.loggers import CSVLogger

        return CSVLogger(self.run.path / "logs", _fold_name(subject, fold))

    def log_epoch(
        self, subject: str, fold: str, epoch: int, train_loss: float, val_loss: float
    ) -> None:
        """Log an epoch's losses. Only W&B needs more than the Trainer logs."""

    def finish(self, succeeded: bool) -> None:
        """End the tracking. CSV logging has nothing to add to the run folder."""


class ConfiguredTracker(Tracker):
    """Any logger by its ``_target_``, such as TensorBoard's."""

    def __init__(self, run: RunFolder, options: Mapping[str, Any], config: Mapping[str, Any]):
        super().__init__(run)
        self.options, self.config = options, config
        self.summary = self._logger("summary")  # now, so that wrong keys fail before training

    def fold_logger(self, subject: str, fold: str) -> LightningLogger:
        return self._logger(_fold_name(subject, fold))

    def finish(self, succeeded: bool) -> None:
        if succeeded:
            self.summary.log_hyperparams(dict(self.config))
            self.summary.log_metrics(_mean_scores(self.run), step=0)
        self.summary.finalize("success" if succeeded else "failed")

    def _logger(self, name: str) -> LightningLogger:
        options = dict(self.options)
        logger_class = import_class(options["_target_"], "logger._target_")
        parameters = inspect.signature(logger_class).parameters
        if "save_dir" in parameters and options.get("save_dir") is None:
            options["save_dir"] = str(self.run.path / "logs")
        else:  # a folder or a server that other runs share
            name = shortened(f"{file_name(self.run.path.name, longest=100)}_{name}", longest=120)
        if "name" in parameters:
            options["name"] = name
        logger: LightningLogger = instantiate(options, "logger")
        return logger


class WandbTracker(Tracker):
    """One W&B run per job. At the end it uploads the tables, figures and checkpoints."""

    def __init__(self, run: RunFolder, options: Logger, config: Mapping[str, Any]) -> None:
        super().__init__(run)
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        try:
            self.wandb_run = wandb.init(
                project=options.project,
                entity=options.entity,
                group=options.group,
                name=run.path.name,
                config=dict(config),
                dir=run.path,
                mode="offline" if options.offline else None,
                reinit="create_new",
                settings=wandb.Settings(quiet=True, console="off"),
            )
        except wandb.Error as error:
            raise PremovError(
                f"W&B did not start: {error} Run wandb login, or add logger.offline=true."
            ) from error

    def fold_logger(self, subject: str, fold: str) -> LightningLogger:
        from pytorch_lightning.loggers import WandbLogger

        return WandbLogger(experiment=self.wandb_run, prefix=f"{subject}/fold {fold}")

    def log_epoch(
        self, subject: str, fold: str, epoch: int, train_loss: float, val_loss: float
    ) -> None:
        """Log the losses under the names that users' saved dashboards expect."""
        prefix = f"{subject}/fold {fold}"
        self.wandb_run.log({f"{prefix}/train_loss": train_loss, f"{prefix}/val_loss": val_loss})

    def finish(self, succeeded: bool) -> None:
        """Close the W&B run in any case, or the sweep's next job would write into it."""
        exit_code = 1
        try:
            if succeeded:
                self._upload()
                exit_code = 0
        finally:
            self.wandb_run.finish(exit_code=exit_code)

    def _upload(self) -> None:
        import wandb

        tables = {name: self.run.table(name) for name in ("results", "audit")}
        self.wandb_run.log(
            {name: wandb.Table(dataframe=table) for name, table in tables.items() if len(table)}
        )
        figures = sorted(self.run.path.glob("figures/*.png"))
        self.wandb_run.log({f"figures/{file.stem}": wandb.Image(str(file)) for file in figures})
        self.wandb_run.summary.update(_mean_scores(self.run))
        artifact = wandb.Artifact(f"decoder-{self.wandb_run.id}", type="model")
        for checkpoint in self.run.checkpoints:
            artifact.add_file(str(checkpoint))
        self.wandb_run.log_artifact(artifact)


@contextmanager
def tracking(logger: Logger, run: RunFolder, config: Mapping[str, Any]) -> Iterator[Tracker]:
    """Yield the tracker that the ``logger`` settings choose, and finish it after the block."""
    tracker = Tracker(run)
    if logger.options:
        tracker = ConfiguredTracker(run, logger.options, config)
    elif logger.name == "wandb":
        tracker = WandbTracker(run, logger, config)
    try:
        yield tracker
    except BaseException:
        tracker.finish(succeeded=False)
        raise
    tracker.finish(succeeded=True)


def _fold_name(subject: str, fold: str) -> str:
    return shortened(f"{file_name(subject)}_fold_{file_name(fold)}")


def _mean_scores(run: RunFolder) -> dict[str, float]:
    """Average each metric over subjects, folds and targets, under a key like ``test/r``."""
    means = run.table("results").groupby(["split", "metric"])["value"].mean()
    return {f"{split}/{metric}": float(value) for (split, metric), value in means.items()}
