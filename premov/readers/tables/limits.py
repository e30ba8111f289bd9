"""Refusing a table that is too large."""

from pathlib import Path

from premov.errors import PremovError


def check_limit(path: Path, size: int, limit: int, what: str) -> None:
    if size > limit:
        raise PremovError(f"{path} has more than {limit:,} {what}. Export a smaller table.")
