"""DeepLabCut's CSV, with header rows of scorer, optional individuals, body parts and coords."""

from pathlib import Path

import numpy as np

from premov.readers.tables.table import Table
from premov.readers.tracking.stated_header import named_table, row_starting


def parse_deeplabcut(path: Path, cells: np.ndarray, lines: np.ndarray) -> Table | None:
    """Parse columns such as ``wrist x`` or ``anna:wrist x``. Return None for another format."""
    titles = [title.lower() for title in cells[:4, 0].tolist()]
    if titles[0] != "scorer" or "bodyparts" not in titles:
        return None
    row = row_starting(path, cells, "coords", "DeepLabCut")
    parts, coords = cells[titles.index("bodyparts"), 1:].tolist(), cells[row, 1:].tolist()
    if "individuals" in titles:
        individuals = cells[titles.index("individuals"), 1:].tolist()
        parts = [
            f"{individual}:{part}" for individual, part in zip(individuals, parts, strict=True)
        ]
    while coords and not coords[-1]:
        coords.pop()
    length_unit = "" if "z" in coords else "px"  # 3D data are in the calibration's unit
    names = ["frame", *(f"{part} {coord}" for part, coord in zip(parts, coords, strict=False))]
    units = ["", *(length_unit if coord in ("x", "y") else "" for coord in coords)]
    return named_table(path, "DeepLabCut", names, units, cells[row + 1 :], lines[row + 1 :])
