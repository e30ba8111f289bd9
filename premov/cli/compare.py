"""``premov compare``: tables, statistics and a report for any runs and sweeps."""

import argparse
import time
from pathlib import Path

from premov.errors import PremovError
from premov.evaluation.across_runs.comparison import compare
from premov.reporting.comparison_report import FILES, write_comparison
from premov.reporting.terminal import print_comparison
from premov.storage.files import new_folder, refuse_to_overwrite


def run(args: argparse.Namespace) -> None:
    if args.out is not None:
        if (args.out / "run.json").exists():
            raise PremovError(f"{args.out} is a run, with its own report. Choose another --out.")
        for name in FILES:
            refuse_to_overwrite(args.out / name, args.force)
    comparison = compare(args.paths, args.metric, args.baseline)
    print_comparison(comparison)
    folder = args.out or new_folder(Path("outputs", "compare", time.strftime("%Y-%m-%d_%H-%M-%S")))
    write_comparison(comparison, folder)
    print(f"Report: {folder / 'report.html'}")
