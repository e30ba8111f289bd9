"""One recording of a BIDS tree, with its sidecars and its Motion-BIDS tracks."""

from dataclasses import replace
from pathlib import Path

from premov.readers.acquisition import Acquisition
from premov.readers.bids_layout import absolute_path, entities, read_tsv
from premov.readers.eeg.formats import eeg_format
from premov.readers.guards import reading_errors
from premov.readers.tracking.motion_bids import read_motion


def read_bids(path: Path, motion: bool) -> Acquisition:
    from mne_bids import get_bids_path_from_fname, read_raw_bids

    path = absolute_path(path)
    acquisition = eeg_format(path).load(
        path, lambda file: read_raw_bids(get_bids_path_from_fname(file, check=False))
    )
    notes, tracks = list(acquisition.notes), []
    motion_files = _motion_files(path) if motion else []
    for file in motion_files:
        with reading_errors(file):
            track, delay_s = read_motion(file), _tracker_delay_s(path, file)
        if delay_s is None:
            notes.append(f"scans.tsv gives no start for {file.name}, so the EEG's is assumed")
            delay_s = 0.0
        tracks.append(replace(track, times_s=track.times_s + delay_s))
        notes += track.table.notes
    subject = entities(path)["sub"]
    return replace(acquisition, subject=subject, tracks=tuple(tracks), notes=tuple(notes))


def _motion_files(eeg: Path) -> list[Path]:
    """Those of the same session that name no other task or run."""
    own, found = entities(eeg), []
    for file in sorted(eeg.parent.parent.glob("motion/*_motion.tsv")):
        other = entities(file)
        if all(other[key] == own.get(key) for key in ("task", "run") if key in other):
            found.append(file)
    return found


def _tracker_delay_s(eeg: Path, motion: Path) -> float | None:
    """How long after the EEG the tracker started, by scans.tsv."""
    import pandas as pd

    starts = {
        Path(row["filename"]).name: row.get("acq_time", "n/a")
        for scans in eeg.parent.parent.glob("*_scans.tsv")
        for row in read_tsv(scans)
    }
    first, second = (starts.get(file.name) or "n/a" for file in (eeg, motion))
    if "n/a" in (first, second):
        return None
    return float(
        (pd.to_datetime(second, utc=True) - pd.to_datetime(first, utc=True)).total_seconds()
    )
