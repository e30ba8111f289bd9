"""``premov compare``: tables, statistics and a report for any runs and sweeps."""

import argparse
import time
from itertools import count
from pathlib import Path

from premov.errors import PremovError
from premov.evaluation.across_runs.comparison import compare
from premov.reporting.comparison_report import FILES, write_comparison
from premov.reporting.terminal import print_comparison
from premov.storage.files import refuse_to_overwrite


def run(args: argparse.Namespace) -> None:
    if args.out is not None:
        if (args.out / "run.json").exists():
            raise PremovError(f"{args.out} is a run, with its own report. Choose another --out.")
        for name in FILES:
            refuse_to_overwrite(args.out / name, args.force)
    comparison = compare(args.paths, args.metric, args.baseline)
    print_comparison(comparison)
    folder = args.out or _new_folder(Path("outputs", "compare"))
    write_comparison(comparison, folder)
    print(f"Report: {folder / 'report.html'}")


def _new_folder(parent: Path) -> Path:
    """Creating the folder claims its name, even against a command started in the same second."""
    stamp, numbers = time.strftime("%Y-%m-%d_%H-%M-%S"), count(2)
    folder = parent / stamp
    try:
        parent.mkdir(parents=True, exist_ok=True)
        while True:
            try:
                folder.mkdir()
                return folder
            except FileExistsError:
                folder = parent / f"{stamp}_{next(numbers)}"
    except OSError as error:
        raise PremovError(f"Cannot create {folder}: {error.strerror}. Set --out.") from error
