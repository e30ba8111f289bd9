"""``premov explain``."""

import argparse

import premov
from premov.cli.from_source import FIXED_WITHOUT_A_FIT, run_from_source


def run(args: argparse.Namespace) -> None:
    run_from_source(args, "explain", premov.explain, FIXED_WITHOUT_A_FIT)
