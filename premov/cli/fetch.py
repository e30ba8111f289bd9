"""``premov fetch``."""

import argparse
from pathlib import Path

from premov.datasets.fetch import fetch_physionet, fetch_way_eeg_gal
from premov.shell import override


def run(args: argparse.Namespace) -> None:
    out = args.out or Path("data", args.dataset)
    keys = f"data={args.dataset} {override('data.root', out.as_posix())}"
    if args.dataset == "physionet":
        print(f"Ready in {out}: {len(fetch_physionet(out, args.subjects))} files.")
        print(f"Next: premov adapt pretrained:imagery {keys}")
        print("EEG Motor Movement/Imagery Dataset: Schalk and others 2004, PhysioNet, ODC-By 1.0.")
        return
    files = fetch_way_eeg_gal(out, args.subjects)
    print(f"Checked and ready in {out}: {', '.join(file.name for file in files)}.")
    print(f"Next: premov train {keys}")
    print("WAY-EEG-GAL: Luciw, Jarocka and Edin 2014, Scientific Data 1:140047, CC BY 4.0.")
