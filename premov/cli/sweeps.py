"""``--multirun``: a command once for each job of a sweep, through any of Hydra's launchers."""

import gc
import logging
import math
import os
import sys
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory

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
from premov.cli.job_folders import JobNames, claim
from premov.cli.logs import log_to_root, log_to_stderr
from premov.cli.outcomes import OUT_OF_TIME, Outcome, read_outcomes, validation_scores
from premov.cli.progress import Progress, hiding_terminal
from premov.cli.sweep_summary import compare_jobs, print_finished, require_finished
from premov.config.typed import require
from premov.errors import PremovError
from premov.interrupts import unwinding_at_time_limit
from premov.limits import MAX_DRAWS, require_within
from premov.process import found_finished, importable, release_memory, usable_cores
from premov.storage.files import require_writable
from premov.storage.gpu_slots import sharing_gpus
from premov.storage.locks import FolderInUse, locked
from premov.storage.run_folder import RunFolder, predates_short_trainer, record_failure

_BASIC_SWEEPER = "hydra._internal.core_plugins.basic_sweeper.BasicSweeper"
_JOBLIB = "hydra_plugins.hydra_joblib_launcher.joblib_launcher.JoblibLauncher"
# Ours take the same keys, and go on waiting when a job is killed.
_SUBMITIT = {
    f"hydra_plugins.hydra_submitit_launcher.submitit_launcher.{name}": (
        f"hydra_plugins.premov_launcher.{name}"
    )
    for name in ("LocalLauncher", "SlurmLauncher")
}


def run_sweep(application: Application, preview: DictConfig, work: Work) -> None:
    """Do ``work`` for each job, compare them, and report those that have not finished."""
    hydra_config = preview.hydra
    with explaining_errors():
        parsed = _parse_sweep(application, hydra_config)
        _check_scope(parsed, preview)
        names, n_jobs = JobNames.of(parsed), _count_jobs(parsed, hydra_config.sweeper)
        overrides = [*application.overrides, *_launcher_overrides(hydra_config.launcher)]
        sweep_dir = Path(str(hydra_config.sweep.dir))
        report = OmegaConf.select(preview, "report", throw_on_resolution_failure=False) is not False
    OmegaConf.register_new_resolver("job_folder", names.folder, replace=True)
    if has_job_logging(hydra_config):
        log_to_root()
    # Any other name may differ from job to job, so it cannot be pinned.
    is_default_dir = dir_template(hydra_config.sweep) == f"multirun/{TIMESTAMP}"
    # Lightning's progress bars and the live display would draw over each other.
    live = "trainer.enable_progress_bar=true" not in (word.lower() for word in overrides)
    with output_folder(sweep_dir, unique=is_default_dir) as folder:
        if is_default_dir:
            overrides.append(dir_override("hydra.sweep.dir", folder))
        keeps_fast = _has_released_premovnet(folder)
        while True:  # once more, if another copy of the sweep has died in one of the jobs
            with _outcomes_dir(folder) as outcomes_dir:
                task = SweepTask(work, names, outcomes_dir, n_jobs is not None, live, keeps_fast)
                progress = Progress(outcomes_dir, n_jobs, live)
                outcomes = _launch(application, overrides, task, progress)
            if not any(outcome.state == "elsewhere" for outcome in outcomes):
                break
    print_finished(outcomes)
    compare_jobs(outcomes, folder, report)
    require_finished(outcomes, folder)


def _has_released_premovnet(sweep_dir: Path) -> bool:
    """Tell whether the jobs that are left must keep ``trainer=fast``, to match those before."""
    runs = (RunFolder(file.parent) for file in sweep_dir.rglob("run.json"))
    return any(
        predates_short_trainer(run) and run.config["model"]["name"].startswith("premovnet")
        for run in runs
    )


def _parse_sweep(application: Application, hydra_config: DictConfig) -> list[Override]:
    """Parse the overrides, and check their size and presets before Hydra composes every job."""
    params = OmegaConf.select(hydra_config, "sweeper.params") or {}
    # A sweeper plugin may describe a key's values by a mapping of its own.
    words = [f"{key}={values}" for key, values in params.items() if not OmegaConf.is_dict(values)]
    parsed = parse_overrides([*words, *application.overrides], application.loader)
    latest = {item.get_key_element(): item for item in parsed}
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
    return list(latest.values())


def _check_scope(overrides: Sequence[Override], preview: DictConfig) -> None:
    """Refuse ``tune.scope=all`` where each job would have one subject."""
    swept = {
        item.key_or_group: list(item.sweep_string_iterator())
        for item in overrides
        if item.is_discrete_sweep()
    }
    scope = OmegaConf.select(preview, "tune.scope", throw_on_resolution_failure=False)
    subjects = swept.get("data.subjects", [])
    is_one_each = len(subjects) > 1 and not any("," in s or s == "null" for s in subjects)
    if is_one_each and "all" in swept.get("tune.scope", [scope]):
        together = ",".join(subject.strip("[]") for subject in subjects)
        raise PremovError(
            "tune.scope=all needs the subjects in one job, and this sweep gives each their own. "
            f'Write "data.subjects=[{together}]".'
        )


def _count_jobs(overrides: Sequence[Override], sweeper: DictConfig) -> int | None:
    """Count the jobs of a grid. Return None for a sweeper plugin, which chooses as it goes."""
    if sweeper._target_ != _BASIC_SWEEPER:
        return None
    swept = (item for item in overrides if item.is_discrete_sweep())
    return math.prod(len(list(item.sweep_string_iterator())) for item in swept)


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


@contextmanager
def _outcomes_dir(sweep_dir: Path) -> Iterator[Path]:
    require_writable(sweep_dir, "Choose another hydra.sweep.dir.")
    with TemporaryDirectory(prefix=".outcomes-", dir=sweep_dir, ignore_cleanup_errors=True) as name:
        yield Path(name).absolute()


def _launch(
    application: Application, overrides: Sequence[str], task: "SweepTask", progress: Progress
) -> list[Outcome]:
    """Run the jobs, and wait for those that another copy of the sweep has taken.

    ``@hydra.main`` returns nothing, so the outcomes come back as files. A job that the other copy
    has left unfinished stays ``elsewhere``.
    """
    try:
        with progress.shown():
            application.main(task, [*overrides, "--multirun"])
            for number, outcome in read_outcomes(task.outcomes_dir, {}).items():
                if outcome.state == "elsewhere":
                    _await_other_copy(outcome).write(task.outcomes_dir, number)
    except (PremovError, BrokenPipeError):
        raise
    except CONFIG_ERRORS as error:
        raise explained(error, overrides) from error
    except Exception as error:  # a launcher's own: no cluster, a killed worker, a full disk
        raise PremovError(
            f"The sweep stopped: {' '.join(str(error).split())[:400]} Remove the cause, and "
            "run it again with the same hydra.sweep.dir: finished jobs are kept."
        ) from error
    return [outcome for _, outcome in sorted(progress.outcomes.items())]


def _await_other_copy(outcome: Outcome) -> Outcome:
    run = RunFolder(Path(outcome.folder))
    print(f"Waiting for {outcome.label}, which another command is running.", file=sys.stderr)
    with locked(run.path / ".lock"), suppress(PremovError):  # it may have died before run.json
        if run.manifest.status == "failed":
            return replace(outcome, state="failed", cause=run.manifest.error)
        if run.is_whole:
            return _finished(outcome, None)
    return outcome


def _finished(outcome: Outcome, seconds: float | None) -> Outcome:
    metric, scores = validation_scores(RunFolder(Path(outcome.folder)))
    return replace(outcome, state="finished", seconds=seconds, metric=metric, scores=scores)


@dataclass(frozen=True)
class SweepTask:
    """Hydra's task function for a sweep. It records a failure, so that the other jobs go on.

    In a grid, a job that another command is running is left for later. A sweeper plugin needs each
    score before it goes on, so its job waits.
    """

    work: Work
    names: JobNames
    outcomes_dir: Path
    is_grid: bool
    live: bool
    keeps_fast_trainer: bool = False
    gc_threshold: int = field(default_factory=lambda: gc.get_threshold()[0])
    visible_gpus: str | None = field(default_factory=lambda: os.getenv("CUDA_VISIBLE_DEVICES"))

    def __call__(self, config: DictConfig) -> float:
        """Run one job, and return its validation score, for a sweeper plugin to maximise."""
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
        overrides = list(hydra_config.overrides.task)
        if self.keeps_fast_trainer and "trainer=short" not in overrides:
            job = replace(job, keeps_fast_trainer=True)
        is_own_folder = claim(job.folder, overrides)
        running = Outcome(str(job.folder), "running", swept=self.names.swept(overrides))
        running.write(self.outcomes_dir, hydra_config.job.num)
        has_own_gpus = os.getenv("CUDA_VISIBLE_DEVICES") != self.visible_gpus  # from a scheduler
        with (
            importable(job.launch_dir),  # a worker does not inherit sys.path
            hiding_terminal() if self.live else nullcontext(),
            nullcontext() if has_own_gpus else sharing_gpus(self.outcomes_dir.parent / ".gpus"),
        ):
            outcome = self._attempt(job, running, is_own_folder)
        outcome.write(self.outcomes_dir, hydra_config.job.num)
        release_memory()
        return outcome.merit

    def _attempt(self, job: Job, running: Outcome, is_own_folder: bool) -> Outcome:
        from submitit.core.utils import UncompletedJobError  # a single run does not pay for it

        run, start = RunFolder(job.folder), time.monotonic()
        try:
            was_done = (run.path / "run.json").exists() and run.is_whole
            found_finished.discard(run.path)
            with unwinding_at_time_limit():
                while True:
                    try:
                        self.work(job)
                        is_old = run.path in found_finished
                        return _finished(running, None if is_old else time.monotonic() - start)
                    except FolderInUse:
                        if not is_own_folder:
                            raise
                        if self.is_grid and not was_done:
                            return replace(running, state="elsewhere")
                    with locked(run.path / ".lock"):
                        pass
        except UncompletedJobError:
            return replace(running, state="stopped", cause=OUT_OF_TIME)
        except Exception as error:
            if not isinstance(error, PremovError):
                traceback.print_exc()
            if not any(run.path.glob("*.json")) and not (run.path / "config.yaml").exists():
                record_failure(run, job.config, error)
            return replace(running, state="failed", cause=str(error) or type(error).__name__)
