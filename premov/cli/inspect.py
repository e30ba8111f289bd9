"""``premov inspect``."""

import argparse
import re

from premov.datasets.inspection import inspect
from premov.errors import PremovError


def run(args: argparse.Namespace) -> None:
    commands, errors, n_files = [], [], 0
    for found in inspect(args.path):
        n_files += 1
        if found.error:
            errors.append(found.error)
            continue
        lines = [f"  {heading:7} {text}" for heading, text in found.facts]
        for line in (str(found.path), *lines, *(f"  ! {text}" for text in found.warnings), ""):
            print(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", line))  # a name must not steer the terminal
        if found.command:
            commands.append(found.command)
    if commands:
        print("To train, check and adapt:", *dict.fromkeys(commands), sep="\n  ")
    if errors:
        if n_files > 1:
            errors.insert(0, f"{len(errors)} of {n_files} files cannot be read.")
        raise PremovError("\n".join(errors))
