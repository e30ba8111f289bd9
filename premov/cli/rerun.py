"""``premov rerun``."""

import argparse
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

import premov
from premov.cli.composing import composer, one_run
from premov.cli.tune import print_winners
from premov.errors import PremovError
from premov.reporting.terminal import print_run


def run(args: argparse.Namespace) -> None:
    changes: dict[str, Any] = {}
    hydras = []
    with composer(args) as (_, words):
        for word, change in zip(
            words, OverridesParser.create().parse_overrides(words), strict=True
        ):
            if change.is_hydra_override():
                hydras.append(word)
            elif change.is_delete() or change.is_sweep_override():
                raise PremovError(f"Cannot rerun with {word}. Give the key one value, or null.")
            else:
                changes[change.key_or_group] = change.value()
    args.overrides = hydras
    with one_run(args, "rerun") as (_, out):
        repeated = premov.rerun(args.run, out, changes, args.allow)
    print_winners(repeated)
    print_run(repeated)
