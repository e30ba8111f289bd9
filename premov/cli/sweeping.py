"""``--multirun``: a command once for each job of a sweep, through any of Hydra's launchers."""

import argparse
import gc
import logging
import sys
import traceback
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, RangeSweep
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from premov.cli.composing import NOW, composer, dir_as_written, own_folder
from premov.cli.job_outcome import OUT_OF_TIME, Outcome
from premov.cli.main import show_progress
from premov.config.presets import job_config
from premov.config.typed import require
from premov.errors import PremovError
from premov.limits import MAX_DRAWS, require_within
from premov.notes import listing
from premov.runs.cores import usable_cores
from premov.runs.time_limit import unwinding_at_time_limit
from premov.shell import override, quoted
from premov.storage.run_folder import RunFolder

Work = Callable[[dict[str, Any], Path], object]
"""What a command does with one config and its folder. A launcher must be able to pickle it."""


def sweep(args: argparse.Namespace, primary: str, work: Work) -> None:
    with composer(args) as (hydra, overrides), ExitStack() as stack:
        _check_size(overrides)
        name, job = args.config_name or primary, partial(_job, work, gc.get_threshold()[0])
        config = hydra.compose_config(name, overrides, RunMode.MULTIRUN).hydra
        place, launcher = config.sweep, config.launcher
        if dir_as_written(place) == f"multirun/{NOW}":  # any other may differ from job to job
            folder = stack.enter_context(own_folder(Path(place.dir)))
            overrides = [*overrides, f"hydra.sweep.dir={folder.as_posix()}"]
        if "joblib" in launcher._target_ and launcher.n_jobs == -1:  # it knows nothing of Slurm
            overrides = [*overrides, f"hydra.launcher.n_jobs={usable_cores()}"]
        if "submitit" in launcher._target_:
            from premov.cli.cluster import waiting_for_every_job

            stack.enter_context(waiting_for_every_job())
        try:
            batches = hydra.multirun(name, job, overrides, with_log_configuration=False)
        except (HydraException, OmegaConfBaseException):
            raise
        except Exception as error:  # a launcher's own: no cluster, a killed worker, a full disk
            raise PremovError(
                f"The sweep stopped: {' '.join(str(error).split())[:400]} Remove the cause, and "
                "run it again with the same hydra.sweep.dir: finished jobs are kept."
            ) from error
    _report([job.return_value for batch in batches for job in batch])


def _check_size(overrides: list[str]) -> None:
    """Hydra lists every job before it starts one."""
    n_jobs = 1.0
    for one in OverridesParser.create().parse_overrides(overrides):
        if isinstance(values := one.value(), RangeSweep):
            require(values.step != 0, one.key_or_group, one.input_line, "a range with a step")
            n_jobs *= max(((values.stop or 0) - (values.start or 0)) / values.step, 1)
        elif isinstance(values, ChoiceSweep):
            n_jobs *= len(values.list)
        cause = f"With {one.key_or_group}, the sweep has at least"
        require_within(n_jobs, MAX_DRAWS, cause, "jobs", "List fewer values.")


def _report(outcomes: Sequence[Outcome]) -> None:
    root, counts = outcomes[0].folder.parent, Counter(one.state for one in outcomes)
    if n_finished := counts["finished"]:
        print(f"{n_finished} of {len(outcomes)} jobs finished. Next: premov compare {quoted(root)}")
    for state, cause in dict.fromkeys((one.state, one.cause) for one in outcomes if one.cause):
        names = [one.folder.name for one in outcomes if (one.state, one.cause) == (state, cause)]
        print(f"{state.capitalize()}: {listing(names, 2)}: {cause}", file=sys.stderr)
    again = f"the sweep again with {override('hydra.sweep.dir', root.as_posix())}"
    if counts["failed"]:
        stopped = f", and {counts['stopped']} stopped early" if counts["stopped"] else ""
        raise PremovError(
            f"{counts['failed']} of the jobs failed{stopped}. Mend the cause, and run {again}. "
            f"Only {'these' if stopped else 'the failed'} jobs are repeated."
        )
    if counts["stopped"]:
        raise PremovError(
            f"{counts['stopped']} of the jobs stopped early. Run {again}, and they go on from "
            "where they were."
        )


def _job(work: Work, gc_threshold: int, config: DictConfig) -> Outcome:
    """A failure does not stop the other jobs."""
    from submitit.core.utils import UncompletedJobError  # a single run does not pay for it

    gc.set_threshold(gc_threshold)  # a launcher's worker starts with Python's, and imports slowly
    show_progress(logging.WARNING)  # a job has one line, and not one for each subject
    runtime, content = HydraConfig.get().runtime, job_config(config)
    folder = Path(runtime.output_dir)
    if runtime.cwd not in sys.path:  # a user's modules are there, wherever the launcher put us
        sys.path.append(runtime.cwd)
    # One thread a job: parallel jobs do not compete, and every launcher gives the same numbers.
    content["threads"] = content.get("threads") or 1
    logger = content.get("logger", {})
    if logger.get("name") == "wandb":
        logger["group"] = logger.get("group") or folder.parent.name
    try:
        run = RunFolder(folder)
        is_done = (folder / "run.json").exists() and run.is_whole
        print(f"Job {folder.name}{' has already finished' if is_done else ''}", file=sys.stderr)
        with unwinding_at_time_limit():
            work(content, folder)
    except UncompletedJobError:
        return Outcome(folder, "stopped", OUT_OF_TIME)
    except Exception as error:
        from premov.runs.lifecycle import record_failure

        if not isinstance(error, PremovError):
            traceback.print_exc()
        if not any(folder.glob("*.json")) and not any(folder.glob("config.yaml")):
            record_failure(RunFolder(folder), content, error)
        return Outcome(folder, "failed", str(error) or type(error).__name__)
    return Outcome(folder, "finished")
