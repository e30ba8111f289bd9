"""``premov cache``."""

import argparse
from collections import Counter

from premov.preprocessing.cache import cache_entries, cache_folder, clear_cache


def run(args: argparse.Namespace) -> None:
    if args.clear:
        clear_cache()
    entries = cache_entries()
    size_mb = sum(entry.stat().st_size for entry in entries) / 1e6
    print(f"{cache_folder()}: {len(entries)} entries, {size_mb:.1f} MB (PREMOV_CACHE moves it)")
    for kind, count in Counter(entry.name.split("-")[1] for entry in entries).items():
        print(f"  {kind}: {count}")
