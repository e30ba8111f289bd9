"""Hydra's submitit launchers, changed to wait for every job of a sweep, however each one ends.

The stock launchers give up at the first job that leaves no result, while the others still run. They
also ask ``sacct`` for a job's state, and wait for ever on a cluster with no accounting database.

Every Hydra application in the environment imports this module, so it imports submitit and premov
only when it launches.
"""

from __future__ import annotations

import math
import os
import subprocess
import sys
import time
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import count, dropwhile
from pathlib import Path
from typing import TYPE_CHECKING

from hydra.core.hydra_config import HydraConfig
from hydra.core.singleton import Singleton
from hydra.core.utils import JobReturn, JobStatus
from hydra_plugins.hydra_submitit_launcher import config as submitit_config
from hydra_plugins.hydra_submitit_launcher import submitit_launcher

if TYPE_CHECKING:
    from submitit import AutoExecutor, Job

_SQUEUE_INTERVAL_S = 30
_EARLY_SQUEUE_S = (2, 4, 8, 16)  # to notice at once a job that cannot start
_RESULT_DELAY_S = 15  # how long a network file system may take to show a result
_FORGOTTEN = "FORGOTTEN"  # Slurm lists a job for only some minutes after its end
_CAUSES = {
    "CANCELLED": "It was cancelled.",
    "OUT_OF_MEMORY": "It ran out of memory. Raise hydra.launcher.mem_gb.",
    "DEADLINE": "It could not end before its deadline.",
    "NODE_FAIL": "Its node failed.",
    "BOOT_FAIL": "Its node failed.",
}
# PREEMPTED is not among them, since Slurm may requeue such a job.
_FINAL_STATES = {*_CAUSES, "TIMEOUT", "COMPLETED", "FAILED", _FORGOTTEN}

RecordStop = Callable[[int, str], None]
"""Takes the index and Slurm's state of a job that was killed, for the progress to show at once."""


class _WaitingLauncher(submitit_launcher.BaseSubmititLauncher):
    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> Sequence[JobReturn]:
        from submitit.core.utils import UncompletedJobError

        jobs = self._submit(job_overrides, initial_job_idx)

        def record_stop(index: int, state: str) -> None:
            self._record_stop(jobs[index], initial_job_idx + index, job_overrides[index], state)

        states = self._wait(jobs, record_stop)
        returns = []
        for index, job in enumerate(jobs):
            result = None
            if _has_result(job):
                with suppress(UncompletedJobError):  # it failed before or after the task function
                    result = job.results()[0]
            if result is None:
                record_stop(index, states.get(job.job_id, ""))
                result = JobReturn(
                    overrides=list(job_overrides[index]),
                    status=JobStatus.COMPLETED,
                    _return_value=math.nan,
                )
            returns.append(result)
        return returns

    @abstractmethod
    def _wait(self, jobs: Sequence[Job[JobReturn]], record_stop: RecordStop) -> dict[str, str]:
        """Wait until every job has ended, and return Slurm's states by job id."""

    def _submit(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> list[Job[JobReturn]]:
        sweep = self.config.hydra.sweep
        sweep_dir = Path(str(sweep.dir))
        sweep_dir.mkdir(parents=True, exist_ok=True)
        if "mode" in sweep:
            sweep_dir.chmod(int(str(sweep.mode), 8))
        state = Singleton.get_state()
        arguments = [
            (list(overrides), "hydra.sweep.dir", number, f"job_id_for_{number}", state)
            for number, overrides in enumerate(job_overrides, initial_job_idx)
        ]
        return self._executor().map_array(self, *zip(*arguments, strict=True))

    def _executor(self) -> AutoExecutor:
        """Make submitit's executor. It wants a prefix on the keys of one kind of cluster."""
        from submitit import AutoExecutor

        common = submitit_config.BaseQueueConf.__dataclass_fields__
        params = {
            key if key in common else f"{self._EXECUTOR}_{key}": value
            for key, value in self.params.items()
        }
        folder, requeues = params.pop("submitit_folder"), f"{self._EXECUTOR}_max_num_timeout"
        options = {requeues: params.pop(requeues)} if requeues in params else {}
        executor = AutoExecutor(folder, cluster=self._EXECUTOR, **options)
        executor.update_parameters(**params)
        return executor

    def _record_stop(
        self, job: Job[JobReturn], number: int, overrides: Sequence[str], state: str
    ) -> None:
        """Record the outcome of a job that could not do so itself."""
        from premov.cli.outcomes import OUT_OF_TIME, Outcome

        killed = f"It was killed, or could not start. The logs are in {job.paths.folder.parent}."
        cause = OUT_OF_TIME if state == "TIMEOUT" else _CAUSES.get(state, killed)
        folder, task = self._job_folder(job, number, overrides), self.task_function
        outcome = Outcome(str(folder), "stopped", cause, task.names.swept(overrides))
        outcome.write(task.outcomes_dir, number)

    def _job_folder(self, job: Job[JobReturn], number: int, overrides: Sequence[str]) -> Path:
        """Resolve the folder as Hydra does within the job, which may never have started."""
        config = self.hydra_context.config_loader.load_sweep_config(self.config, list(overrides))
        config.hydra.job.id, config.hydra.job.num = job.job_id, number
        HydraConfig.instance().set_config(config)
        return Path(str(config.hydra.sweep.dir), str(config.hydra.sweep.subdir)).absolute()


class LocalLauncher(_WaitingLauncher):
    """What ``hydra/launcher=submitit_local`` runs."""

    _EXECUTOR = "local"

    def _wait(self, jobs: Sequence[Job[JobReturn]], record_stop: RecordStop) -> dict[str, str]:
        for job in jobs:
            job.wait()
        return {}


class SlurmLauncher(_WaitingLauncher):
    """What ``hydra/launcher=submitit_slurm`` runs."""

    _EXECUTOR = "slurm"

    def _wait(self, jobs: Sequence[Job[JobReturn]], record_stop: RecordStop) -> dict[str, str]:
        array = jobs[0].job_id.partition("_")[0]  # the jobs of array 7 are 7_0, 7_1 and so on
        try:
            print(f"Waiting for Slurm's job {array}.", file=sys.stderr)
            states = _poll_queue(jobs, record_stop)
        except BaseException:
            print(
                "Slurm goes on with the jobs. Let them end before you run this sweep again, or "
                f"cancel them: scancel {array}",
                file=sys.stderr,
            )
            raise
        completed = [job for job in jobs if states.get(job.job_id) == "COMPLETED"]
        for _ in range(_RESULT_DELAY_S):
            if all(map(_has_result, completed)):
                break
            time.sleep(1)
        return states


def _poll_queue(jobs: Sequence[Job[JobReturn]], record_stop: RecordStop) -> dict[str, str]:
    """Wait until each job has a result or a final state, and return the last known states."""
    states: dict[str, str] = {}

    def has_ended(job: Job[JobReturn]) -> bool:
        return states.get(job.job_id) in _FINAL_STATES or _has_result(job)

    pending = list(jobs)
    for waited_s in count():
        if waited_s % _SQUEUE_INTERVAL_S == 0 or waited_s in _EARLY_SQUEUE_S:
            before = dict(states)
            with suppress(OSError, subprocess.CalledProcessError):  # the controller may be busy
                states |= _state_changes(jobs, states, _squeue())
            for index, job in enumerate(jobs):
                state = states.get(job.job_id, "")
                if state in _CAUSES and state != before.get(job.job_id) and not _has_result(job):
                    record_stop(index, state)
        if not (pending := list(dropwhile(has_ended, pending))):
            break
        time.sleep(1)
    return states


def _state_changes(
    jobs: Sequence[Job[JobReturn]], states: Mapping[str, str], listed: Mapping[str, str]
) -> dict[str, str]:
    """Read the new states. A job that was never listed may be on another cluster, and goes on."""
    changes = {}
    for job_id in (job.job_id for job in jobs):
        if job_id in listed:
            changes[job_id] = listed[job_id]
        elif job_id in states and states[job_id] not in _FINAL_STATES:
            changes[job_id] = _FORGOTTEN
    return changes


def _squeue() -> dict[str, str]:
    """List the states of this user's jobs by their ids."""
    everything = ["--all", "--array", "--states=all", f"--user={os.getuid()}"]
    command = ["squeue", "--noheader", "--format=%i %T", *everything]
    rows = (row.partition(" ") for row in subprocess.check_output(command, text=True).splitlines())
    return {job_id: state for job_id, _, state in rows}


def _has_result(job: Job[JobReturn]) -> bool:
    folder = job.paths.folder
    with suppress(OSError):  # as submitit does, to refresh a network file system's cache
        folder.chmod(folder.stat().st_mode)
    return job.paths.result_pickle.exists()
