"""``premov inspect``."""

import argparse
import re

from rich.console import Console

from premov.cli.help_texts import FLAGS
from premov.errors import PremovError
from premov.inspection.facts import inspect
from premov.inspection.overview import overview
from premov.inspection.preview import try_loading, write_preview
from premov.inspection.suggested_command import merged, train_command
from premov.storage.files import refuse_to_overwrite


def run(args: argparse.Namespace) -> None:
    if args.out:
        refuse_to_overwrite(args.out, args.force)
    each = inspect(args.path, sfreq=args.sfreq, eeg_unit=args.eeg_unit, stream=args.stream)
    with Console(stderr=True).status("Reading"):  # shown only in a terminal
        files = list(each)
    _print(*overview([found for found in files if not found.error], args.path))
    suggestions = merged(found.keys for found in files if found.keys)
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
    if errors := [found.error for found in files if found.error]:
        flags = [f"{flag} for {key}" for key, flag in FLAGS.items() if key in " ".join(errors)]
        if len(files) > 1:
            errors.insert(0, f"{len(errors)} of {len(files)} files cannot be read.")
        if flags:
            errors.append(f"With premov inspect, write {' and '.join(flags)}.")
        raise PremovError("\n".join(errors))


def _print(*lines: str) -> None:
    for line in lines:
        print(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", line))  # a name must not steer the terminal
