"""``premov train``."""

import argparse
from pathlib import Path
from typing import Any

import premov
from premov.cli.composing import compose_one, dataset_and_settings, show
from premov.cli.sweeping import sweep
from premov.reporting.terminal import print_run
from premov.storage.run_folder import RunFolder


def run(args: argparse.Namespace) -> None:
    if show(args, "config"):
        return
    if args.multirun:
        sweep(args, "config", _train)
    else:
        print_run(_train(*compose_one(args, "config")))


def _train(config: dict[str, Any], folder: Path) -> RunFolder:
    dataset, settings = dataset_and_settings(config)
    return premov.train(dataset, settings, folder)
