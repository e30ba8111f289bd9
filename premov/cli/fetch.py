"""``premov fetch``."""

import argparse
import shlex

from premov.datasets.fetch import fetch_way_eeg_gal


def run(args: argparse.Namespace) -> None:
    files = fetch_way_eeg_gal(args.out, args.subjects)
    print(f"Checked and ready in {args.out}: {', '.join(file.name for file in files)}.")
    print(f"Next: premov train data=way_eeg_gal data.root={shlex.quote(str(args.out))}")
    print("WAY-EEG-GAL: Luciw, Jarocka and Edin 2014, Scientific Data 1:140047, CC BY 4.0.")
