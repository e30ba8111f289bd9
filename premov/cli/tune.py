"""``premov tune``."""

import argparse
from pathlib import Path
from typing import Any

import premov
from premov.cli.composing import compose_one, dataset_and_settings, show
from premov.cli.sweeping import sweep
from premov.config.typed import keywords
from premov.errors import PremovError
from premov.reporting.terminal import print_run
from premov.storage.run_folder import RunFolder


def run(args: argparse.Namespace) -> None:
    if show(args, "tune"):
        return
    if args.multirun:
        sweep(args, "tune", _tune)
    else:
        tuned = _tune(*compose_one(args, "tune"))
        print_run(tuned)
        print(f"The settings that were tried, and the winners, are in {tuned.path / 'tuning.csv'}")


def _tune(config: dict[str, Any], folder: Path) -> RunFolder:
    config = dict(config)
    search, options = config.pop("search", None), config.pop("tune", {})
    if not search:
        raise PremovError(
            "This model has no search space, which is the list of settings to try. For a "
            "network, add search=network. Or write your own as search/NAME.yaml in a "
            "--config-dir."
        )
    dataset, settings = dataset_and_settings(config)
    return premov.tune(dataset, settings, folder, search, **keywords(premov.tune, options, "tune."))
