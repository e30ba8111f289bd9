"""How large a table may be."""

from pathlib import Path

from premov.errors import PremovError

MAX_BYTES = 2 * 10**9
MAX_CELLS = 200_000_000
MAX_COLUMNS = 16_384


def check_limit(path: Path, size: int, limit: int, what: str) -> None:
    if size > limit:
        raise PremovError(f"{path} has more than {limit:,} {what}. Export a smaller table.")
