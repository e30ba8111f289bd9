"""premov beside its peers: python experiments/benchmark [--quick | PART ...]

Leave the machine idle. docs/benchmarks.md holds the method and the results.
"""

import argparse
import compileall
import importlib
import os
import tempfile
from pathlib import Path

QUICK = ("ridge", "linear", "loading", "live")
PARTS = (*QUICK, "eegnet", "busy", "study", "memory", "lags", "training", "sequence")
PARTS += ("pretraining", "large", "search", "recipes")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"default: {' '.join(PARTS)}")
    parser.add_argument("--quick", action="store_true", help=f"only {' '.join(QUICK)}")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(unknown)}")
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    from commands import CHECKOUT, Unavailable

    compileall.compile_dir(CHECKOUT / "premov", quiet=1)  # as pip has done for the peers' libraries
    with tempfile.TemporaryDirectory() as name:
        os.environ["PREMOV_CACHE"] = str(Path(name, "cache"))
        for part in args.parts or (QUICK if args.quick else PARTS):
            try:
                for line in importlib.import_module(part).run(Path(name)):
                    print(line, flush=True)
            except Unavailable as reason:
                print(f"The rest of {part} is skipped: {reason}", flush=True)


if __name__ == "__main__":
    main()
