"""Following a run through Lightning's loggers.

A run holds a fit for each subject and fold, and each Trainer counts its steps from 0. So each fit
logs under a name of its own. Lightning is imported only when a logger is made.
"""

from __future__ import annotations

import inspect
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from premov.config.classes import import_class
from premov.config.instantiation import instantiate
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

    def log_epoch(self, subject: str, fold: str, epoch: int, train: float, val: float) -> None:
        """Only W&B wants more than the Trainer logs."""

    def finish(self, succeeded: bool) -> None:
        """The run folder is the record."""


class ConfiguredTracker(Tracker):
    """Any logger by its ``_target_``, such as TensorBoard's."""

    def __init__(self, run: RunFolder, options: Mapping[str, Any], config: Mapping[str, Any]):
        super().__init__(run)
        self.options, self.config = options, config
        self.summary = self._logger("summary")  # a mistake in the keys shows before any training

    def fold_logger(self, subject: str, fold: str) -> LightningLogger:
        return self._logger(_fold_name(subject, fold))

    def finish(self, succeeded: bool) -> None:
        if succeeded:
            self.summary.log_hyperparams(dict(self.config))
            self.summary.log_metrics(_mean_scores(self.run), step=0)
        self.summary.finalize("success" if succeeded else "failed")

    def _logger(self, name: str) -> LightningLogger:
        options = dict(self.options)
        taken = inspect.signature(import_class(options["_target_"], "logger._target_")).parameters
        if "save_dir" in taken and options.get("save_dir") is None:
            options["save_dir"] = str(self.run.path / "logs")
        else:  # a folder or a server that other runs share
            name = shortened(f"{file_name(self.run.path.name, longest=100)}_{name}", longest=120)
        if "name" in taken:
            options["name"] = name
        logger: LightningLogger = instantiate(options, "logger")
        return logger


class WandbTracker(Tracker):
    """One W&B run for the job, which ends with its tables, figures and decoders."""

    def __init__(self, run: RunFolder, options: Logger, config: Mapping[str, Any]) -> None:
        super().__init__(run)
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        try:
            self.remote = wandb.init(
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

        return WandbLogger(experiment=self.remote, prefix=f"{subject}/fold {fold}")

    def log_epoch(self, subject: str, fold: str, epoch: int, train: float, val: float) -> None:
        """Under the names that users' saved dashboards look for."""
        prefix = f"{subject}/fold {fold}"
        self.remote.log({f"{prefix}/train_loss": train, f"{prefix}/val_loss": val})

    def finish(self, succeeded: bool) -> None:
        """Unless it is finished, the sweep's next job would write into this run."""
        exit_code = 1
        try:
            if succeeded:
                self._upload()
                exit_code = 0
        finally:
            self.remote.finish(exit_code=exit_code)

    def _upload(self) -> None:
        import wandb

        tables = {name: self.run.table(name) for name in ("results", "audit")}
        self.remote.log({name: wandb.Table(dataframe=t) for name, t in tables.items() if len(t)})
        figures = sorted(self.run.path.glob("figures/*.png"))
        self.remote.log({f"figures/{file.stem}": wandb.Image(str(file)) for file in figures})
        self.remote.summary.update(_mean_scores(self.run))
        artifact = wandb.Artifact(f"decoder-{self.remote.id}", type="model")
        for checkpoint in self.run.checkpoints:
            artifact.add_file(str(checkpoint))
        self.remote.log_artifact(artifact)


@contextmanager
def tracking(logger: Logger, run: RunFolder, config: Mapping[str, Any]) -> Iterator[Tracker]:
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
    """Such as ``test/r``: over subjects, folds and targets."""
    means = run.table("results").groupby(["split", "metric"])["value"].mean()
    return {f"{split}/{metric}": float(value) for (split, metric), value in means.items()}
