"""Experiment tracking through Lightning's loggers: CSV, W&B, or any other by its ``_target_``.

A run, or a trial of a search, holds a fit for each subject, fold and ensemble member. Each fit
logs under a name of its own. Lightning is imported only when a logger is created.
"""

from __future__ import annotations

import inspect
import math
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from functools import partial
from statistics import mean
from typing import TYPE_CHECKING, Any, Literal

from premov.config.classes import import_class, instantiate
from premov.config.settings import NO_EFFECT, Logger, keys_marked
from premov.errors import PremovError
from premov.storage.files import file_name, shortened, write_text
from premov.storage.hashes import fingerprint
from premov.storage.run_folder import RunFolder

if TYPE_CHECKING:
    from pytorch_lightning.loggers import Logger as LightningLogger

State = Literal["complete", "pruned", "fail"]


class Tracker:
    """``logger=csv``: each network's fit writes its ``metrics.csv``, unless it is a trial's."""

    def __init__(self, run: RunFolder, logger: Logger, config: Mapping[str, Any], trial: str):
        """``trial`` is the name of a search's trial, or empty for the run itself."""
        self.run, self.logger, self.config, self.trial = run, logger, config, trial
        self.scores: dict[str, float] = {}
        self.best_losses: dict[tuple[str, str], float] = {}

    def fold_logger(self, subject: str, fold: str) -> LightningLogger:
        """Return a new logger for one fit's Trainer."""
        from pytorch_lightning.loggers import CSVLogger
        from pytorch_lightning.loggers.logger import DummyLogger

        if self.trial:
            return DummyLogger()
        return CSVLogger(self.run.path / "logs", _fold_name(subject, fold))

    def log_epoch(
        self, subject: str, fold: str, epoch: int, train_loss: float, val_loss: float
    ) -> None:
        """Keep the fits' mean best validation loss, the one score that a pruned trial has."""
        if self.trial and val_loss < self.best_losses.get((subject, fold), math.inf):
            self.best_losses[subject, fold] = val_loss
            self.scores["val/loss"] = mean(self.best_losses.values())

    def log_scores(self, scores: Mapping[str, float]) -> None:
        """Add final scores, under names like ``val/r``. The last value of each counts."""
        self.scores |= {name: float(value) for name, value in scores.items()}

    def finish(self, state: State) -> None:
        """End the tracking. CSV logging has nothing to add to the run folder."""


class ConfiguredTracker(Tracker):
    """Any logger by its ``_target_``, such as TensorBoard's."""

    def __init__(self, run: RunFolder, logger: Logger, config: Mapping[str, Any], trial: str):
        super().__init__(run, logger, config, trial)
        self.summary = self._logger("summary")  # now, so that wrong keys fail before training

    def fold_logger(self, subject: str, fold: str) -> LightningLogger:
        from premov.training.epoch_loggers import log_by_epoch

        logger = self._logger(_fold_name(subject, fold))
        vars(logger)["log_metrics"] = partial(log_by_epoch, logger)
        return logger

    def finish(self, state: State) -> None:
        from premov.training.epoch_loggers import log_hyperparameters

        if self.trial or state == "complete":
            log_hyperparameters(self.summary, {**self.config, "state": state})
            self.summary.log_metrics(self.scores, step=0)
        self.summary.finalize("failed" if state == "fail" else "success")

    def _logger(self, name: str) -> LightningLogger:
        options = dict(self.logger.options)
        logger_class = import_class(options["_target_"], "logger._target_")
        parameters = inspect.signature(logger_class).parameters
        if self.trial:
            name = shortened(f"{file_name(self.trial)}_{name}", longest=120)
        if "save_dir" in parameters and options.get("save_dir") is None:
            # Not in logs/, which is set aside when a finished search is extended.
            options["save_dir"] = str(self.run.path / ("trial_logs" if self.trial else "logs"))
        else:  # a folder or a server that other runs share
            name = shortened(f"{file_name(self.run.path.name, longest=100)}_{name}", longest=120)
        if "name" in parameters:
            options["name"] = name
        if "default_hp_metric" in parameters:  # TensorBoard's placeholder of -1
            options.setdefault("default_hp_metric", False)
        logger: LightningLogger = instantiate(options, "logger")
        return logger


class WandbTracker(Tracker):
    """One W&B run for a job or a trial. A job ends by adding its tables, figures and decoders."""

    def __init__(self, run: RunFolder, logger: Logger, config: Mapping[str, Any], trial: str):
        super().__init__(run, logger, config, trial)
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        self.prefixes: dict[tuple[str, str], str] = {}  # of each fold's latest fit
        # Until the job finishes, this folder has its W&B id and a file for each finished fit.
        identity = [item for item in config.items() if item[0] not in keys_marked(NO_EFFECT)]
        self.progress = run.path / "wandb" / f"unfinished-{fingerprint(trial, identity)[:12]}"
        id_file = self.progress / "id"
        if not id_file.exists():  # W&B's agent gives its jobs their ids
            write_text(id_file, (not trial and os.getenv("WANDB_RUN_ID")) or secrets.token_hex(6))
        is_search = bool(trial) or "search" in config
        try:
            self.wandb_run = wandb.init(
                project=logger.project,
                entity=logger.entity,
                group=logger.group or (run.path.name if is_search else None),
                job_type="trial" if trial else None,
                name=f"{run.path.name}/{trial}" if trial else run.path.name,
                id=id_file.read_text(encoding="utf-8"),
                resume="allow",
                config=dict(config),
                dir=run.path.absolute(),  # W&B's service keeps its first working folder
                mode="offline" if logger.offline else None,
                reinit="create_new",
                settings=wandb.Settings(
                    quiet=True, silent=bool(trial), console="off", symlink=False
                ),
            )
        except wandb.Error as error:
            raise PremovError(
                f"W&B did not start: {error} Run wandb login, or add logger.offline=true."
            ) from error

    def fold_logger(self, subject: str, fold: str) -> LightningLogger:
        """Number a fold's later fits, such as an ensemble's members: ``S1/fold 0 (2)``."""
        from premov.training.epoch_loggers import WandbFitLogger

        folder = self.progress / _fold_name(subject, fold)
        number = len(list(folder.glob("[0-9]*"))) + 1
        prefix = f"{subject}/fold {fold}" + (f" ({number})" if number > 1 else "")
        self.prefixes[subject, fold] = prefix
        logger = WandbFitLogger(self.wandb_run, prefix, folder / str(number), set(self.config))
        for name in ("train_loss", "val_loss"):
            logger.define_axis(f"{prefix}/{name}", f"{prefix}-epoch")
        return logger

    def log_epoch(
        self, subject: str, fold: str, epoch: int, train_loss: float, val_loss: float
    ) -> None:
        """Log the losses under the names that users' saved dashboards expect."""
        super().log_epoch(subject, fold, epoch, train_loss, val_loss)
        prefix = self.prefixes.get((subject, fold), f"{subject}/fold {fold}")
        losses = {f"{prefix}/train_loss": train_loss, f"{prefix}/val_loss": val_loss}
        self.wandb_run.log(losses | {f"{prefix}-epoch": epoch})

    def finish(self, state: State) -> None:
        """Close the W&B run in any case, or the sweep's next job would write into it."""
        exit_code = 1
        try:
            self.wandb_run.summary.update({**self.scores, "state": state})
            if state == "complete" and not self.trial:
                self._add_results()
            exit_code = int(state == "fail")
        finally:
            self.wandb_run.finish(exit_code=exit_code)
        if self.trial or state == "complete":  # an interrupted trial returns under a new number
            shutil.rmtree(self.progress, ignore_errors=True)

    def _add_results(self) -> None:
        """Offline, make no artifact: it names its files by their absolute paths on this machine."""
        import wandb

        wandb_run = self.wandb_run
        for name in ("results", "audit", "tuning"):
            if len(rows := self.run.table(name)):
                table = wandb.Table(dataframe=rows)
                if wandb_run.offline:  # logging the Table itself would make an artifact of it
                    table.bind_to_run(wandb_run, name, wandb_run.step)
                wandb_run.log({name: table.to_json(wandb_run) if wandb_run.offline else table})
        figures = sorted(self.run.path.glob("figures/*.png"))
        wandb_run.log({f"figures/{file.stem}": wandb.Image(str(file)) for file in figures})
        if wandb_run.offline:
            shutil.copytree(self.run.path / "checkpoints", f"{wandb_run.dir}/checkpoints")
            wandb_run.save(f"{wandb_run.dir}/checkpoints/*.ckpt", wandb_run.dir, policy="end")
            return
        artifact = wandb.Artifact(f"decoder-{wandb_run.id}", type="model")
        for checkpoint in self.run.checkpoints:
            artifact.add_file(str(checkpoint))
        wandb_run.log_artifact(artifact)


@contextmanager
def tracking(
    logger: Logger,
    run: RunFolder,
    config: Mapping[str, Any],
    winners: Mapping[str, Mapping[str, Any]],
) -> Iterator[Tracker]:
    """Track a run with the ``logger`` settings, and finish after the block.

    A search is logged with the values of its studies' ``winners``. Where they differ, the key maps
    each study to its value.
    """
    values = {}
    for key, first in next(iter(winners.values()), {}).items():
        by_study = {study: winner[key] for study, winner in winners.items()}
        values[key] = first if all(value == first for value in by_study.values()) else by_study
    tracker = _tracker_class(logger)(run, logger, _with_values(config, values), "")
    try:
        yield tracker
        if run.has_scores:
            tracker.log_scores(_mean_scores(run))
    except BaseException:
        tracker.finish("fail")
        raise
    tracker.finish("complete")


@contextmanager
def trial_tracking(
    logger: Logger,
    run: RunFolder,
    config: Mapping[str, Any],
    study_name: str,
    number: int,
    values: Mapping[str, Any],
) -> Iterator[Tracker]:
    """Track one trial of a search as a run of its own. ``values`` has dotted keys.

    ``TrialPruned`` marks the trial as pruned, unless it is raised from an error. That, or any
    other exception, marks it as failed.
    """
    from optuna import TrialPruned

    config = _with_values(config, values) | {"study": study_name, "trial": number}
    name = f"{study_name.replace('/', '_')}_trial_{number}"
    tracker = _tracker_class(logger)(run, logger, config, name)
    try:
        yield tracker
    except BaseException as error:
        is_pruned = isinstance(error, TrialPruned) and error.__cause__ is None
        tracker.finish("pruned" if is_pruned else "fail")
        raise
    tracker.finish("complete")


def _tracker_class(logger: Logger) -> type[Tracker]:
    if logger.options:
        return ConfiguredTracker
    return WandbTracker if logger.name == "wandb" else Tracker


def _with_values(config: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of the nested ``config``, with ``values`` at their dotted keys."""
    changed = deepcopy(dict(config))
    for key in sorted(
        values, key=lambda key: key.removesuffix(".name")
    ):  # a preset before its keys
        *groups, name = key.split(".")
        node, value = changed, values[key]
        for group in groups:
            if not isinstance(node.get(group), dict):
                node[group] = {}
            node = node[group]
        if isinstance(node.get(name), dict) and isinstance(value, str):  # a group's preset
            node, name = node[name], "name"
        if name == "name" and node.get(name) != value:
            node.clear()  # the keys of another preset
        node[name] = deepcopy(value)
    return changed


def _fold_name(subject: str, fold: str) -> str:
    return shortened(f"{file_name(subject)}_fold_{file_name(fold)}")


def _mean_scores(run: RunFolder) -> dict[str, float]:
    """Average each metric over subjects, folds and targets, under a key like ``test/r``."""
    means = run.table("results").groupby(["split", "metric"])["value"].mean()
    return {f"{split}/{metric}": float(value) for (split, metric), value in means.items()}
