"""``premov train``."""

import argparse
from pathlib import Path
from typing import Any

import premov
from premov.cli.composing import dataset_and_settings, one_run, show
from premov.cli.sweeping import sweep
from premov.storage.run_folder import RunFolder


def run(args: argparse.Namespace) -> None:
    if show(args, "config"):
        return
    if args.multirun:
        sweep(args, "config", _train)
    else:
        from premov.reporting.terminal import print_run  # torch, which only a sweep's jobs need

        with one_run(args, "config") as (config, folder):
            print_run(_train(config, folder))


def _train(config: dict[str, Any], folder: Path) -> RunFolder:
    dataset, settings = dataset_and_settings(config)
    return premov.train(dataset, settings, folder)
