"""``premov tune``."""

import argparse
from pathlib import Path
from typing import Any

import yaml

import premov
from premov.cli.composing import dataset_and_settings, one_run, show
from premov.cli.sweeping import sweep
from premov.config.typed import keywords
from premov.errors import PremovError
from premov.reporting.terminal import print_run
from premov.reporting.winners import winners
from premov.shell import quoted
from premov.storage.run_folder import RunFolder


def run(args: argparse.Namespace) -> None:
    if show(args, "tune"):
        return
    if args.multirun:
        sweep(args, "tune", _tune)
    else:
        with one_run(args, "tune") as (config, folder):
            tuned = _tune(config, folder)
        print_winners(tuned)
        print_run(tuned)


def print_winners(run: RunFolder) -> None:
    """For each stored decoder, which comes from its last fold, words to add to premov train."""
    config = run.config
    last = {study.rpartition("/")[0]: keys for study, keys in winners(run).items()}
    for whose, keys in last.items():
        words = " ".join(quoted(_word(key, value, config)) for key, value in keys.items())
        print(f"Best for {whose if whose.isprintable() else repr(whose)}: {words}")


def _word(key: str, value: Any, config: dict[str, Any]) -> str:
    *groups, last = key.split(".")
    for group in groups:
        config = config.get(group) or {}
    text = yaml.safe_dump([value], default_flow_style=True, width=10**6).strip()[1:-1]
    return f"{'' if last in config else '++'}{key}={text.replace(', ', ',')}"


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
