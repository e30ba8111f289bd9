"""``premov tune``."""

import argparse

import premov
from premov.cli.composing import compose_one, dataset_and_settings
from premov.errors import PremovError
from premov.reporting.terminal import print_run
from premov.typed import keywords


def run(args: argparse.Namespace) -> None:
    config, folder = compose_one(args, "tune")
    if args.cfg:
        return
    search, options = config.pop("search", None), config.pop("tune")
    if not search:
        raise PremovError("This model has no search space. Add search=network, or write one.")
    dataset, settings = dataset_and_settings(config)
    options = keywords(premov.tune, options, "tune.")
    print_run(premov.tune(dataset, settings, folder, search, **options))
    print(f"Every trial, and each fold's winner: {folder / 'tuning.csv'}")
