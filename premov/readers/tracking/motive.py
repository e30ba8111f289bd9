"""OptiTrack Motive's CSV: a line about the take, then rows of type, name, quantity and axis."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from premov.readers.tables.table import Table
from premov.readers.tracking.stated_header import damaged, named_table, row_starting


def parse_motive(path: Path, cells: np.ndarray, lines: np.ndarray) -> Table | None:
    """Parse columns such as ``Hand Position X``. Return None for another format."""
    if cells[0, 0].lower() != "format version":
        return None
    metadata = [cell.lower() for cell in cells[0].tolist()]
    take = dict(pairwise(metadata))  # each key is followed by its value
    row = row_starting(path, cells, "Frame", "Motive")
    header_rows = {above[1].lower(): above[2:] for above in cells[1:row].tolist() if len(above) > 2}
    if "name" not in header_rows and row >= 5:  # early versions do not title these rows
        header_rows = {"type": cells[1, 2:].tolist(), "name": cells[2, 2:].tolist()}
    if not {"type", "name"} <= header_rows.keys():
        raise damaged(path, "Motive", "it has no rows of types and names")
    quantities, axes = cells[row - 1, 2:].tolist(), cells[row, 2:].tolist()
    columns = list(zip(header_rows["type"], header_rows["name"], quantities, axes, strict=True))
    while columns and not any(columns[-1]):
        columns.pop()

    # A rigid body's marker is listed twice: as measured, and as solved from the body's pose.
    counts = Counter(column[1:] for column in columns)
    names, units = ["Frame", "Time"], ["", "s"]
    for asset_type, name, quantity, axis in columns:
        parts = [name, quantity, axis]
        if counts[name, quantity, axis] > 1 and asset_type.lower() != "marker":
            parts.insert(1, asset_type)
        names.append(" ".join(part for part in parts if part))
        units.append(_unit(quantity.lower(), take))
    table = named_table(path, "Motive", names, units, cells[row + 1 :], lines[row + 1 :])
    if take.get("coordinate space") == "local":
        note = f"{path.name} was exported in local coordinates, so a bone's are from its parent"
        return replace(table, notes=(note,))
    return table


def _unit(quantity: str, take: dict[str, str]) -> str:
    if quantity == "position" or "error" in quantity:
        return take.get("length units", "")
    if quantity == "rotation" and take.get("rotation type", "quaternion") != "quaternion":
        return "deg"
    return ""
