"""``--multirun``: a command once for each job of a sweep, through any of Hydra's launchers."""

import gc
import json
import logging
import sys
import traceback
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import ChoiceSweep, Override, RangeSweep
from omegaconf import DictConfig, OmegaConf

from premov.cli.application import (
    CONFIG_ERRORS,
    Application,
    Job,
    Work,
    current_job,
    explained,
    explaining_errors,
    has_job_logging,
    parse_overrides,
)
from premov.cli.folders import TIMESTAMP, dir_override, dir_template, output_folder
from premov.cli.logs import log_to_root, log_to_stderr
from premov.config.typed import require
from premov.errors import PremovError
from premov.interrupts import unwinding_at_time_limit
from premov.limits import MAX_DRAWS, require_within
from premov.notes import listing
from premov.process import importable, usable_cores
from premov.reporting.data_changes import DataChange, examples, read_changes
from premov.reporting.text_tables import terminal_text
from premov.shell import override, quoted
from premov.storage.run_folder import RunFolder, record_failure

OUT_OF_TIME = "It reached its time limit, which is hydra.launcher.timeout_min."
_MAX_DATA_LINES = 8
_JOBLIB = "hydra_plugins.hydra_joblib_launcher.joblib_launcher.JoblibLauncher"
# Ours take the same keys, and go on waiting when a job is killed.
_SUBMITIT = {
    f"hydra_plugins.hydra_submitit_launcher.submitit_launcher.{name}": (
        f"hydra_plugins.premov_launcher.{name}"
    )
    for name in ("LocalLauncher", "SlurmLauncher")
}


@dataclass(frozen=True)
class Outcome:
    """How a job ended. One that ``failed`` has a fault to fix; one that was ``stopped`` resumes."""

    folder: str
    state: Literal["finished", "failed", "stopped"]
    cause: str = ""


def run_sweep(application: Application, preview: DictConfig, work: Work) -> None:
    """Do ``work`` for each job, and then report those that have not finished."""
    hydra_config = preview.hydra
    with explaining_errors():
        _check_sweep(application, hydra_config)
        overrides = [*application.overrides, *_launcher_overrides(hydra_config.launcher)]
        sweep_dir = Path(str(hydra_config.sweep.dir))
    if has_job_logging(hydra_config):
        log_to_root()
    # Any other name may differ from job to job, so it cannot be pinned.
    is_default_dir = dir_template(hydra_config.sweep) == f"multirun/{TIMESTAMP}"
    with output_folder(sweep_dir, unique=is_default_dir) as folder:
        if is_default_dir:
            overrides.append(dir_override("hydra.sweep.dir", folder))
        try:
            outcomes = _launch(application, overrides, work, folder)
        except PremovError:
            raise
        except CONFIG_ERRORS as error:
            raise explained(error, overrides) from error
        except Exception as error:  # a launcher's own: no cluster, a killed worker, a full disk
            raise PremovError(
                f"The sweep stopped: {' '.join(str(error).split())[:400]} Remove the cause, and "
                "run it again with the same hydra.sweep.dir: finished jobs are kept."
            ) from error
    _report(outcomes)


def _check_sweep(application: Application, hydra_config: DictConfig) -> None:
    """Check the sweep's size, and the presets that it sweeps, before Hydra composes every job."""
    params = OmegaConf.select(hydra_config, "sweeper.params") or {}
    words = [*(f"{key}={values}" for key, values in params.items()), *application.overrides]
    latest = {item.get_key_element(): item for item in parse_overrides(words, application.loader)}
    swept = {key: item for key, item in latest.items() if item.is_discrete_sweep()}
    _check_size(list(swept.values()))
    fixed = [str(item.input_line) for item in latest.values() if not item.is_sweep_override()]
    groups = [
        [f"{key}={choice}" for choice in item.sweep_string_iterator()]
        for key, item in swept.items()
        if application.is_group(item.key_or_group)
    ]
    # Each preset once, and not each combination.
    for index in range(max(map(len, groups), default=0)):
        choices = [group[index % len(group)] for group in groups if group]
        application.check_presets([*fixed, *choices])


def _check_size(swept: Sequence[Override]) -> None:
    n_jobs = 1.0
    for item in swept:
        if isinstance(values := item.value(), RangeSweep):
            require(values.step != 0, item.key_or_group, item.input_line, "a range with a step")
            n_jobs *= max(((values.stop or 0) - (values.start or 0)) / values.step, 1)
        elif isinstance(values, ChoiceSweep):
            n_jobs *= len(values.list)
        cause = f"With {item.key_or_group}, the sweep has at least"
        require_within(n_jobs, MAX_DRAWS, cause, "jobs", "List fewer values.")


def _launcher_overrides(launcher: DictConfig) -> list[str]:
    if launcher._target_ in _SUBMITIT:
        return [f"hydra.launcher._target_={_SUBMITIT[launcher._target_]}"]
    if launcher._target_ == _JOBLIB and launcher.n_jobs == -1:  # it knows nothing of Slurm
        return [f"hydra.launcher.n_jobs={usable_cores()}"]
    return []


def _launch(
    application: Application, overrides: Sequence[str], work: Work, sweep_dir: Path
) -> list[Outcome]:
    """Run the jobs. ``@hydra.main`` returns nothing, so their outcomes come back as files."""
    with TemporaryDirectory(prefix=".outcomes-", dir=sweep_dir, ignore_cleanup_errors=True) as name:
        task = SweepTask(work, Path(name).absolute(), gc.get_threshold()[0])
        application.main(task, [*overrides, "--multirun"])
        files = sorted(task.outcomes_dir.glob("*.json"), key=lambda file: int(file.stem))
        return [Outcome(**json.loads(file.read_text("utf-8"))) for file in files]


@dataclass(frozen=True)
class SweepTask:
    """Hydra's task function for a sweep. It records a failure, so that the other jobs go on."""

    work: Work
    outcomes_dir: Path
    gc_threshold: int

    def __call__(self, config: DictConfig) -> Outcome:
        gc.set_threshold(self.gc_threshold)  # a launcher's worker would import torch slowly
        hydra_config = HydraConfig.get()
        if not has_job_logging(hydra_config):
            log_to_stderr(logging.WARNING)  # one line for a job, and not one for each subject
        job = current_job(config, Path(hydra_config.runtime.output_dir))
        # One thread a job: parallel jobs do not compete, and every launcher gives the same numbers.
        job.config["threads"] = job.config.get("threads") or 1
        logger = job.config.get("logger", {})
        if logger.get("name") == "wandb":
            logger["group"] = logger.get("group") or job.folder.parent.name
        with importable(job.launch_dir):  # a worker does not inherit sys.path
            outcome = self._attempt(job)
        self.record(hydra_config.job.num, outcome)
        return outcome

    def _attempt(self, job: Job) -> Outcome:
        from submitit.core.utils import UncompletedJobError  # a single run does not pay for it

        run = RunFolder(job.folder)
        try:
            is_done = (run.path / "run.json").exists() and run.is_whole
            status = " has already finished" if is_done else ""
            print(f"Job {run.path.name}{status}", file=sys.stderr)
            with unwinding_at_time_limit():
                self.work(job)
        except UncompletedJobError:
            return Outcome(str(run.path), "stopped", OUT_OF_TIME)
        except Exception as error:
            if not isinstance(error, PremovError):
                traceback.print_exc()
            if not any(run.path.glob("*.json")) and not (run.path / "config.yaml").exists():
                record_failure(run, job.config, error)
            return Outcome(str(run.path), "failed", str(error) or type(error).__name__)
        return Outcome(str(run.path), "finished")

    def record(self, job_number: int, outcome: Outcome) -> None:
        """Hand an outcome to the launching command, unless that has stopped waiting."""
        with suppress(FileNotFoundError):
            (self.outcomes_dir / f"{job_number}.json").write_text(json.dumps(asdict(outcome)))


def _print_data_changes(outcomes: Sequence[Outcome]) -> None:
    """Print what the finished jobs changed in the data, once however many of them did."""
    changes: list[DataChange] = []
    for outcome in outcomes:
        if outcome.state == "finished":
            with suppress(PremovError):  # premov compare names a damaged folder
                changes += read_changes([RunFolder(Path(outcome.folder))])
    lines = examples(dict.fromkeys(changes))
    if (n_more := len(lines) - _MAX_DATA_LINES) > 1:
        lines[_MAX_DATA_LINES:] = [f"premov compare lists {n_more} more findings in the data."]
    for line in lines:
        print(f"! {terminal_text(line)}")


def _report(outcomes: Sequence[Outcome]) -> None:
    if not outcomes:
        raise PremovError("The sweep has no jobs. Give each key at least one value.")
    sweep_dir = Path(outcomes[0].folder).parent
    counts = Counter(outcome.state for outcome in outcomes)
    if counts["finished"]:
        _print_data_changes(outcomes)
        print(
            f"{counts['finished']} of {len(outcomes)} jobs finished. "
            f"Next: premov compare {quoted(sweep_dir)}"
        )
    names_by_cause: dict[tuple[str, str], list[str]] = {}
    for outcome in outcomes:
        if outcome.state != "finished":
            names = names_by_cause.setdefault((outcome.state, outcome.cause), [])
            names.append(Path(outcome.folder).name)
    for (state, cause), names in names_by_cause.items():
        print(f"{state.capitalize()}: {listing(names, 2)}: {cause}", file=sys.stderr)

    again = f"the sweep again with {override('hydra.sweep.dir', sweep_dir.as_posix())}"
    if counts["failed"]:
        stopped = f", and {counts['stopped']} stopped early" if counts["stopped"] else ""
        raise PremovError(
            f"{counts['failed']} of the jobs failed{stopped}. Fix the cause, and run {again}. "
            f"Only {'these' if stopped else 'the failed'} jobs are repeated."
        )
    if counts["stopped"]:
        raise PremovError(f"{counts['stopped']} of the jobs stopped early. To resume, run {again}.")
