"""What the commands share that begin with a stored decoder."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from premov.cli.composing import dataset_and_settings, one_run, show
from premov.cli.sweeping import sweep
from premov.config.source_keys import refuse_fixed
from premov.reporting.terminal import print_run
from premov.storage.run_folder import RunFolder

Call = Callable[..., RunFolder]


def run_from_source(args: argparse.Namespace, config: str, call: Call) -> None:
    if show(args, config):
        return
    refuse_fixed(config, args.overrides, args.source)
    job = partial(_job, call, args.source, args.allow)
    if args.multirun:
        sweep(args, config, job)
    else:
        with one_run(args, config) as (keys, folder):
            print_run(job(keys, folder))


def _job(call: Call, source: Path, allow: list[str], keys: dict[str, Any], out: Path) -> RunFolder:
    dataset, settings = dataset_and_settings(keys)
    return call(source, dataset, out, settings, allow)
