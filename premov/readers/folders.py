"""Finding files in a folder, and putting them in order."""

import glob
import re
from pathlib import Path


def natural_order(name: str) -> list[tuple[int, str]]:
    """A sort key that puts P2 before P10."""
    return [(int(p), "") if p.isdecimal() else (-1, p) for p in re.split(r"(\d+)", name)]


def stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def visible_paths(root: Path) -> list[Path]:
    """Everything under ``root`` that is not hidden, in natural order."""
    found = [p for p in root.rglob("*") if "/." not in f"/{p.relative_to(root).as_posix()}"]
    return sorted(found, key=lambda path: natural_order(path.as_posix()))


def find_files(root: Path, pattern: str) -> list[Path]:
    """Matching files at any depth, each once. Unlike ``rglob``, this follows linked folders."""
    names = glob.glob(f"**/{pattern}", root_dir=root, recursive=True)  # noqa: PTH207
    paths = [root / name for name in sorted(names, key=len, reverse=True)]
    return sorted({path.resolve(): path for path in paths}.values())
