"""What the commands share that begin with a stored decoder."""

import argparse
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from premov.cli.composing import compose_one, dataset_and_settings, show
from premov.cli.sweeping import sweep
from premov.errors import PremovError
from premov.reporting.terminal import print_run
from premov.storage.run_folder import RunFolder

Call = Callable[..., RunFolder]
FIXED_WITHOUT_A_FIT = (
    *("model", "preprocess", "window", "target", "classify", "device", "pool"),
    *("trainer", "optimizer", "scheduler", "loss", "score_uncleaned"),
)


def run_from_source(
    args: argparse.Namespace, config: str, call: Call, fixed: Sequence[str]
) -> None:
    """``fixed`` names the keys, and the groups of keys, that the source decides."""
    if show(args, config):
        return
    for word in args.overrides:
        if key := re.match(rf"[+~]*({'|'.join(fixed)})[.=]", word):
            raise PremovError(
                f"{key[1]} comes from {args.source}, and is fixed. Leave out {word}, or train a "
                "new decoder with it."
            )
    job = partial(_job, call, args.source, args.allow)
    if args.multirun:
        sweep(args, config, job)
    else:
        print_run(job(*compose_one(args, config)))


def _job(call: Call, source: Path, allow: list[str], keys: dict[str, Any], out: Path) -> RunFolder:
    dataset, settings = dataset_and_settings(keys)
    return call(source, dataset, out, settings, allow)
