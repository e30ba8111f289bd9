"""``premov evaluate``."""

import argparse

import premov
from premov.cli.from_source import run_from_source

_FIXED = (
    *("model", "preprocess", "window", "target", "classify", "device", "pool"),
    *("trainer", "optimizer", "scheduler", "loss", "score_uncleaned"),
)


def run(args: argparse.Namespace) -> None:
    run_from_source(args, "evaluate", premov.evaluate, _FIXED)
