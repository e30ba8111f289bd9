"""``premov train``: one run, or a sweep through any of Hydra's launchers."""

import argparse
import logging
import shlex
import sys
import traceback
from pathlib import Path
from typing import Any

from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

import premov
from premov.cli.composing import compose_one, composer, dataset_and_settings, job_folder, resolved
from premov.cli.main import show_progress
from premov.errors import PremovError
from premov.reporting.terminal import print_run
from premov.run_folder import RunFolder


def run(args: argparse.Namespace) -> None:
    if args.multirun and not args.cfg:
        with composer(args) as (hydra, overrides):
            _sweep(hydra, overrides)
        return
    config, folder = compose_one(args, "config")
    if not args.cfg:
        dataset, settings = dataset_and_settings(config)
        print_run(premov.train(dataset, settings, folder))


def sweep_job(config: DictConfig) -> tuple[str, str]:
    """The job's folder, and why it failed or "". A failure does not stop the other jobs."""
    from premov.runs.lifecycle import record_failure

    show_progress()
    folder, content = job_folder(), resolved(config)
    # One thread a job: parallel jobs do not compete, and every launcher gives the same numbers.
    content["threads"] = content["threads"] or 1
    if content["logger"]["name"] == "wandb":
        content["logger"]["group"] = content["logger"]["group"] or folder.parent.name
    logging.getLogger("premov").info("Job %s", folder.name)
    try:
        premov.train(*dataset_and_settings(content), folder)
    except Exception as error:
        if not isinstance(error, PremovError):
            traceback.print_exc()
        if not any(folder.glob("*.json")) and not any(folder.glob("config.yaml")):
            record_failure(RunFolder(folder), content, error)
        return str(folder), str(error) or type(error).__name__
    return str(folder), ""


def _sweep(hydra: Any, overrides: list[str]) -> None:
    try:
        batches = hydra.multirun("config", sweep_job, overrides, with_log_configuration=False)
    except (HydraException, OmegaConfBaseException):
        raise
    except Exception as error:  # a launcher's own: no cluster, a killed worker, a full disk
        raise PremovError(
            f"The sweep stopped: {' '.join(str(error).split())[:400]} Remove the cause, and run "
            "it again with the same hydra.sweep.dir: finished jobs are kept."
        ) from error
    outcomes = [job.return_value for batch in batches for job in batch]
    failed = [(Path(folder).name, cause) for folder, cause in outcomes if cause]
    sweep = Path(outcomes[0][0]).parent
    print(f"{len(outcomes) - len(failed)} of {len(outcomes)} jobs finished in {sweep}")
    if len(failed) < len(outcomes):
        print(f"Next: premov compare {shlex.quote(str(sweep))}")
    for name, cause in failed:
        print(f"Failed: {name}: {cause}", file=sys.stderr)
    if failed:
        raise PremovError(
            f"{len(failed)} of the jobs failed. The same sweep runs only those again."
        )
