"""``premov evaluate``."""

import argparse

import premov
from premov.cli.from_source import run_from_source


def run(args: argparse.Namespace) -> None:
    run_from_source(args, "evaluate", premov.evaluate)
