"""premov beside its peers, on simulated data: python experiments/benchmark [PART ...]

Everything runs on one thread. docs/speed.md holds the method and the results.
"""

import argparse
import importlib
import os
import tempfile
from pathlib import Path

PARTS = ("linear", "loading", "training", "commands", "scaling", "grid", "live")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"default: {' '.join(PARTS)}")
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(unknown)}")
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as name:
        os.environ["PREMOV_CACHE"] = str(Path(name, "cache"))
        for part in parts:
            for line in importlib.import_module(part).run(Path(name)):
                print(line, flush=True)


if __name__ == "__main__":
    main()
