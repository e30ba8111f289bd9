"""Waiting for the jobs of Hydra's submitit launchers, however each of them ends."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import JobReturn, JobStatus
from submitit import Job, SlurmJob
from submitit.core.core import InfoWatcher
from submitit.core.utils import UncompletedJobError

from premov.cli.job_outcome import OUT_OF_TIME, Outcome

_ASK_EVERY_S = 30
_NO_RESULT = "It was killed, or could not start."
_FORGOTTEN = "FORGOTTEN"  # Slurm lists a job for only some minutes after its end
# PREEMPTED is no end, since Slurm may queue such a job again.
_ENDS = {
    "TIMEOUT": OUT_OF_TIME,
    "CANCELLED": "It was cancelled.",
    "OUT_OF_MEMORY": "It ran out of memory. Raise hydra.launcher.mem_gb.",
    "DEADLINE": "It could not end before its deadline.",
    **dict.fromkeys(("NODE_FAIL", "BOOT_FAIL"), "The machine that ran it failed."),
    **dict.fromkeys(("COMPLETED", "FAILED", _FORGOTTEN), _NO_RESULT),
}


@contextmanager
def waiting_for_every_job() -> Iterator[None]:
    """Within this block, a job that leaves no result gives an `Outcome` like any other.

    The launcher asks for each job's results in turn, and gives up at the first that has none,
    while the others still run. Hydra loads no subclass of it from outside ``hydra_plugins``, so
    the change is made on submitit's side.
    """
    results, watcher, queue = Job.results, SlurmJob.watcher, _Queue()

    def results_or_cause(job: Job[Any]) -> list[Any]:
        job.wait()
        # For a missing result submitit waits 15 s, which would add up over a cancelled array.
        if job.paths.result_pickle.exists() or job.state == "COMPLETED":
            with suppress(UncompletedJobError):
                return results(job)
        cause = _ENDS.get(job.state, _NO_RESULT)
        if cause == _NO_RESULT:
            cause += f" The logs are in {job.paths.folder.parent}."
        outcome = Outcome(_folder(job), "stopped", cause)
        return [JobReturn(status=JobStatus.COMPLETED, _return_value=outcome)]

    Job.results, SlurmJob.watcher = results_or_cause, queue  # type: ignore[assignment]
    try:
        yield
    except BaseException:
        if arrays := queue.unfinished_arrays():
            print(
                "Slurm goes on with the jobs. Let them end before you run this sweep again, or "
                f"cancel them: scancel {' '.join(arrays)}",
                file=sys.stderr,
            )
        raise
    finally:
        Job.results, SlurmJob.watcher = results, watcher  # type: ignore[method-assign]


def _folder(job: Job[Any]) -> Path:
    """As the launcher works it out within the job, which may never have started."""
    submission = job.submission()
    launcher, (overrides, _, number, *_) = submission.function, submission.args
    loader, main = launcher.hydra_context.config_loader, launcher.config  # type: ignore[attr-defined]
    config = loader.load_sweep_config(main, overrides)
    config.hydra.job.id, config.hydra.job.num = job.job_id, number
    HydraConfig.instance().set_config(config)
    return Path(str(config.hydra.sweep.dir), str(config.hydra.sweep.subdir)).absolute()


class _Queue(InfoWatcher):
    """The jobs' states, from ``squeue``.

    submitit asks ``sacct``, which needs an accounting database. On a cluster that has none, it
    waits for ever for a job that was killed.
    """

    def __init__(self) -> None:
        super().__init__(delay_s=_ASK_EVERY_S)

    def register_job(self, job_id: str) -> None:
        """submitit gives an array's id, such as 7, and then its jobs': 7_0, 7_1 and so on."""
        array, _, number = job_id.partition("_")
        if number:
            self._registered.discard(array)
        elif job_id not in self._registered:
            print(f"Waiting for Slurm's job {job_id}.", file=sys.stderr)
        super().register_job(job_id)

    def _make_command(self) -> list[str]:
        everything = ["--all", "--array", "--states=all", f"--user={os.getuid()}"]
        return ["squeue", "--noheader", "--format=%i %T", *everything]

    def read_info(self, string: bytes | str) -> dict[str, dict[str, str]]:
        """A job that was never listed may be on another cluster, and has not ended."""
        text = string if isinstance(string, str) else string.decode()
        gone = {job: _FORGOTTEN for job in self._info_dict if not self.is_done(job, "cache")}
        listed = {job: state for job, _, state in (row.partition(" ") for row in text.splitlines())}
        states = (gone | listed).items()
        return {job: {"State": state} for job, state in states if job in self._registered}

    def get_state(self, job_id: str, mode: str = "standard") -> str:
        return self.get_info(job_id, mode).get("State", "UNKNOWN")

    def is_done(self, job_id: str, mode: str = "standard") -> bool:
        return self.get_state(job_id, mode) in _ENDS

    def unfinished_arrays(self) -> list[str]:
        return sorted({job.partition("_")[0] for job in self._registered - self._finished})
