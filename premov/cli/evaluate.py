"""``premov evaluate``."""

import argparse
import re
from functools import partial
from pathlib import Path
from typing import Any

import premov
from premov.cli.composing import compose_one, dataset_and_settings, show
from premov.cli.sweeping import sweep
from premov.errors import PremovError
from premov.reporting.terminal import print_run
from premov.run_folder import RunFolder

_FROM_SOURCE = re.compile(
    r"[+~]*(model|preprocess|window|target|classify|trainer|optimizer|scheduler|loss"
    r"|score_uncleaned|device)[.=]"
)


def run(args: argparse.Namespace) -> None:
    if show(args, "evaluate"):
        return
    for word in args.overrides:
        if key := _FROM_SOURCE.match(word):
            raise PremovError(f"{key[1]} comes from {args.source}, and is fixed. Leave out {word}.")
    job = partial(_evaluate, args.source, args.allow)
    if args.multirun:
        sweep(args, "evaluate", job)
    else:
        print_run(job(*compose_one(args, "evaluate")))


def _evaluate(source: Path, allow: list[str], config: dict[str, Any], folder: Path) -> RunFolder:
    dataset, settings = dataset_and_settings(config)
    return premov.evaluate(source, dataset, folder, settings, allow)
