"""The commands about recordings on disk: ``inspect``, ``fetch`` and ``cache``."""

import argparse
import re
from collections import Counter
from pathlib import Path

from rich.console import Console

from premov.cli.help_texts import FLAGS
from premov.datasets.fetch import fetch_physionet, fetch_way_eeg_gal
from premov.errors import PremovError
from premov.inspection.facts import inspect, overview
from premov.inspection.preview import try_loading, write_preview
from premov.inspection.suggested_command import merged, train_command
from premov.preprocessing.cache import cache_entries, cache_folder, clear_cache
from premov.shell import override
from premov.storage.files import refuse_to_overwrite


def inspect_command(args: argparse.Namespace) -> None:
    if args.out:
        refuse_to_overwrite(args.out, args.force)
    facts = inspect(args.path, sfreq=args.sfreq, eeg_unit=args.eeg_unit, stream=args.stream)
    with Console(stderr=True).status("Reading"):  # shown only in a terminal
        files = list(facts)
    _print(*overview([file for file in files if not file.error], args.path))
    suggestions = merged(file.keys for file in files if file.keys)
    if args.out:
        write_preview(args.out, suggestions, files)
        _print(f"Wrote {args.out}", "")
    for keys in suggestions:
        if notes := try_loading(keys):
            _print(
                "Loading the first subject for training:", *(f"  ! {note}" for note in notes), ""
            )
    if suggestions:
        heading = "To train, start from this command. Its keys are guesses, so check them:"
        _print(heading, *(f"  {train_command(keys)}" for keys in suggestions))
    if errors := [file.error for file in files if file.error]:
        flags = [f"{flag} for {key}" for key, flag in FLAGS.items() if key in " ".join(errors)]
        if len(files) > 1:
            errors.insert(0, f"{len(errors)} of {len(files)} files cannot be read.")
        if flags:
            errors.append(f"With premov inspect, write {' and '.join(flags)}.")
        raise PremovError("\n".join(errors))


def _print(*lines: str) -> None:
    for line in lines:
        print(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", line))  # a name must not steer the terminal


def fetch_command(args: argparse.Namespace) -> None:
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


def cache_command(args: argparse.Namespace) -> None:
    if args.clear:
        clear_cache()
    entries = cache_entries()
    size_mb = sum(entry.stat().st_size for entry in entries) / 1e6
    print(f"{cache_folder()}: {len(entries)} entries, {size_mb:.1f} MB (PREMOV_CACHE moves it)")
    for kind, count in Counter(entry.name.split("-")[1] for entry in entries).items():
        print(f"  {kind}: {count}")
