"""``premov fetch``."""

import argparse

from premov.datasets.fetch import fetch_way_eeg_gal


def run(args: argparse.Namespace) -> None:
    files = fetch_way_eeg_gal(args.out, args.subjects)
    print(f"{len(files)} checked zips are in {args.out}. Train on them with data=way_eeg_gal.")
    print("WAY-EEG-GAL: Luciw, Jarocka and Edin 2014, Scientific Data 1:140047, CC BY 4.0.")
