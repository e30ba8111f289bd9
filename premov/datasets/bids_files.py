"""One recording of a BIDS tree, with its sidecars and its Motion-BIDS tracks."""

import json
import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from premov.datasets.eeg_files import guarded, read_eeg
from premov.datasets.source import Source
from premov.datasets.table_files import read_cells
from premov.datasets.tables import Table
from premov.datasets.tracks import Track, timed
from premov.errors import PremovError


def entities(path: Path) -> dict[str, str]:
    return dict(re.findall(r"([a-z]+)-([^_.]+)", path.name))


def bids_root(path: Path) -> Path | None:
    """The top of the BIDS tree in which this is an EEG or iEEG recording, if it is one."""
    path = _absolute(path)
    if re.fullmatch(r"sub-.+_i?eeg\.\w+", path.name) and path.parent.name in ("eeg", "ieeg"):
        for folder in path.parents[1:3]:
            if folder.name == f"sub-{entities(path)['sub']}":
                return folder.parent
    return None


def _absolute(path: Path) -> Path:
    return Path(os.path.normpath(path.absolute()))  # DataLad's links must not be followed


def read_bids(path: Path, motion: bool) -> Source:
    from mne_bids import get_bids_path_from_fname, read_raw_bids

    path = _absolute(path)
    source = read_eeg(path, lambda: read_raw_bids(get_bids_path_from_fname(path, check=False)))
    notes, tracks, own = list(source.notes), [], entities(path)
    for file in sorted(path.parent.parent.glob("motion/*_motion.tsv")) if motion else ():
        other = entities(file)
        if all(other.get(key, own.get(key)) == own.get(key) for key in ("task", "run")):
            with guarded(file):
                track, offset_s = _motion(file), _offset_s(path, file)
            if offset_s is None:
                notes.append(f"scans.tsv gives no start for {file.name}, so the EEG's is assumed")
            tracks.append(replace(track, times_s=track.times_s + (offset_s or 0.0)))
            notes += track.table.notes
    return replace(source, subject=own["sub"], tracks=tuple(tracks), notes=tuple(notes))


def _sidecars(path: Path, ending: str) -> list[Path]:
    """Those that apply to a motion file by BIDS's inheritance, the most specific last."""
    own = entities(path)
    found = [
        file
        for folder in reversed(path.parents[: 4 if "ses" in own else 3])
        for file in sorted(folder.glob(f"*{ending}"), key=lambda file: len(file.name))
        if entities(file).items() <= own.items()
    ]
    if not found:
        raise PremovError(f"{path} has no {ending}, which Motion-BIDS requires. Add it.")
    return found


def _records(path: Path) -> list[dict[str, str]]:
    header, *rows = read_cells(path, "\t")[0].tolist()
    return [dict(zip(header, row, strict=True)) for row in rows]


def _motion(path: Path) -> Track:
    """The file has no header: its columns are the rows of its channels.tsv."""
    channels = _records(_sidecars(path, "channels.tsv")[-1])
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
    units = tuple(channel.get("units", "").replace("n/a", "") for channel in channels)
    full_names = tuple(f"{system}:{name}" for name in names)
    table = Table(str(path), full_names, units, cells, lines, notes=tuple(notes))
    for name, channel in zip(full_names, channels, strict=True):
        if channel.get("type", "").upper() == "LATENCY":
            return timed(table, name)
    sidecar: dict[str, float] = {}
    for file in _sidecars(path, "motion.json"):
        sidecar |= json.loads(file.read_text("utf-8-sig"))
    for key in ("SamplingFrequencyEffective", "SamplingFrequency"):
        if isinstance(sidecar.get(key), int | float) and sidecar[key] > 0:
            return Track(table, np.asarray(lines - lines[0]) / sidecar[key])
    raise PremovError(f"The motion.json of {path} has no SamplingFrequency. Add it.")


def _offset_s(eeg: Path, motion: Path) -> float | None:
    """How long after the EEG the tracker started, by scans.tsv."""
    import pandas as pd

    starts = {
        Path(row["filename"]).name: row.get("acq_time", "n/a")
        for scans in eeg.parent.parent.glob("*_scans.tsv")
        for row in _records(scans)
    }
    first, second = (starts.get(file.name) or "n/a" for file in (eeg, motion))
    if "n/a" in (first, second):
        return None
    return float(
        (pd.to_datetime(second, utc=True) - pd.to_datetime(first, utc=True)).total_seconds()
    )
