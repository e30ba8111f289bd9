"""Listing the files of a folder, and sorting their names."""

import glob
import re
from pathlib import Path


def natural_order(name: str) -> list[tuple[int, str]]:
    """Return a sort key that puts P2 before P10."""
    parts = re.split(r"(\d+)", name)
    return [(int(part), "") if part.isdecimal() else (-1, part) for part in parts]


def stem(path: Path) -> str:
    """Return the file's name without its suffix, counting ``.fif.gz`` as one suffix."""
    return Path(path.name.removesuffix(".gz")).stem


def visible_paths(root: Path) -> list[Path]:
    """List all files and folders under ``root`` that are not hidden, in natural order."""
    paths = [
        path for path in root.rglob("*") if "/." not in f"/{path.relative_to(root).as_posix()}"
    ]
    return sorted(paths, key=lambda path: natural_order(path.as_posix()))


def find_files(root: Path, pattern: str) -> list[Path]:
    """List matching files at any depth, each once. Unlike ``rglob``, follow symlinked folders."""
    names = glob.glob(f"**/{pattern}", root_dir=root, recursive=True)  # noqa: PTH207
    paths = [root / name for name in sorted(names, key=len, reverse=True)]
    return sorted({path.resolve(): path for path in paths}.values())
