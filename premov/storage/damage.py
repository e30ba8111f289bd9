"""Whether a run's files are still as it wrote them."""

import zipfile
from pathlib import Path

import xxhash


def digest(file: Path) -> str:
    """Git may turn the line ends of a text file into those of Windows, which changes nothing."""
    content = file.read_bytes()
    content = content if file.suffix == ".ckpt" else content.replace(b"\r\n", b"\n")
    return xxhash.xxh3_64_hexdigest(content)


def is_damaged(file: Path, recorded: str | None) -> bool:
    """Where no digest was ``recorded``, only a file that is plainly cut short counts."""
    if not file.is_file():
        return recorded is not None
    if recorded:
        return digest(file) != recorded
    if file.suffix == ".ckpt":
        return not zipfile.is_zipfile(file)
    return file.suffix == ".csv" and not file.read_bytes().endswith(b"\n")
