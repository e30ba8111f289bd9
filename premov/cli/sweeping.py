"""``--multirun``: a command once for each job of a sweep, through any of Hydra's launchers."""

import argparse
import logging
import shlex
import sys
import traceback
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from premov.cli.composing import NOW, composer, dir_as_written, own_folder
from premov.cli.main import show_progress
from premov.config.presets import job_config
from premov.errors import PremovError
from premov.notes import listing
from premov.storage.run_folder import RunFolder

Work = Callable[[dict[str, Any], Path], object]
"""What a command does with one config and its folder. A launcher must be able to pickle it."""


def sweep(args: argparse.Namespace, primary: str, work: Work) -> None:
    with composer(args) as (hydra, overrides), ExitStack() as stack:
        name, job = args.config_name or primary, partial(_job, work)
        place = hydra.compose_config(name, overrides, RunMode.MULTIRUN).hydra.sweep
        if dir_as_written(place) == f"multirun/{NOW}":  # any other may differ from job to job
            folder = stack.enter_context(own_folder(Path(place.dir)))
            overrides = [*overrides, f"hydra.sweep.dir={folder.as_posix()}"]
        try:
            batches = hydra.multirun(name, job, overrides, with_log_configuration=False)
        except (HydraException, OmegaConfBaseException):
            raise
        except Exception as error:  # a launcher's own: no cluster, a killed worker, a full disk
            raise PremovError(
                f"The sweep stopped: {' '.join(str(error).split())[:400]} Remove the cause, and "
                "run it again with the same hydra.sweep.dir: finished jobs are kept."
            ) from error
        outcomes = [job.return_value for batch in batches for job in batch]
    failed = [cause for _, cause in outcomes if cause]
    root = Path(outcomes[0][0]).parent
    if n_finished := len(outcomes) - len(failed):
        compare = f"premov compare {shlex.quote(str(root))}"
        print(f"{n_finished} of {len(outcomes)} jobs finished. Next: {compare}")
    for cause in dict.fromkeys(failed):
        names = [Path(folder).name for folder, own in outcomes if own == cause]
        print(f"Failed: {listing(names, 2)}: {cause}", file=sys.stderr)
    if failed:
        raise PremovError(
            f"{len(failed)} of the jobs failed. Mend the cause, and run the sweep again with "
            f"hydra.sweep.dir={shlex.quote(str(root))}. Only the failed jobs are repeated."
        )


def _job(work: Work, config: DictConfig) -> tuple[str, str]:
    """The job's folder, and why it failed or "". A failure does not stop the other jobs."""
    from premov.runs.lifecycle import record_failure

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
        work(content, folder)
    except Exception as error:
        if not isinstance(error, PremovError):
            traceback.print_exc()
        if not any(folder.glob("*.json")) and not any(folder.glob("config.yaml")):
            record_failure(RunFolder(folder), content, error)
        return str(folder), str(error) or type(error).__name__
    return str(folder), ""
