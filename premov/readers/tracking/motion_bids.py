"""Motion-BIDS: a table with no header, which its sidecars describe."""

from pathlib import Path

import numpy as np

from premov.errors import PremovError
from premov.nesting import parse_json
from premov.readers.bids_layout import entities, read_tsv
from premov.readers.tables.cells import read_cells
from premov.readers.tables.column_names import known_unit
from premov.readers.tables.table import Table
from premov.readers.tracking.timestamps import to_track
from premov.readers.tracking.track import Track


def read_motion(path: Path) -> Track:
    """The file has no header: its columns are the rows of its channels.tsv."""
    channels = read_tsv(_inherited_sidecars(path, "channels.tsv")[-1])
    cells, lines, notes = read_cells(path, "\t")
    if cells.shape[1] != len(channels):
        raise PremovError(
            f"{path} has {cells.shape[1]} columns, and its channels.tsv lists {len(channels)}. "
            "Correct one of them."
        )
    names = [channel["name"] for channel in channels]
    if cells[0].tolist() == names:  # as in drafts of the standard
        cells, lines = cells[1:], lines[1:]
    system = entities(path).get("tracksys", "motion")
    stated = [channel.get("units", "").replace("n/a", "") for channel in channels]
    units = tuple(known_unit(unit) for unit in stated)
    full_names = tuple(f"{system}:{name}" for name in names)
    table = Table(str(path), full_names, units, cells, lines, notes=tuple(notes))
    for name, channel in zip(full_names, channels, strict=True):
        if channel.get("type", "").upper() == "LATENCY":
            return to_track(table, name)
    sidecar: dict[str, float] = {}
    for file in _inherited_sidecars(path, "motion.json"):
        sidecar |= parse_json(file.read_text("utf-8-sig"), file)
    for key in ("SamplingFrequencyEffective", "SamplingFrequency"):
        if isinstance(sidecar.get(key), int | float) and sidecar[key] > 0:
            return Track(table, np.asarray(lines - lines[0]) / sidecar[key])
    raise PremovError(
        f"The motion.json of {path} has no SamplingFrequency. Add that entry, with the tracker's "
        "number of samples a second."
    )


def _inherited_sidecars(path: Path, ending: str) -> list[Path]:
    """Those that apply to a motion file by BIDS's inheritance, the most specific last."""
    own = entities(path)
    found = [
        file
        for folder in reversed(path.parents[: 4 if "ses" in own else 3])
        for file in sorted(folder.glob(f"*{ending}"), key=lambda file: len(file.name))
        if entities(file).items() <= own.items()
    ]
    if not found:
        raise PremovError(
            f"{path} has no {ending}, which Motion-BIDS requires. Put that file beside it."
        )
    return found
