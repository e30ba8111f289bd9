"""One recording of a BIDS tree, with its sidecars and its Motion-BIDS tracks."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from mne.io import BaseRaw

from premov.errors import PremovError
from premov.readers.acquisition import Acquisition
from premov.readers.bids_layout import absolute_path, entities, read_tsv
from premov.readers.eeg.formats import eeg_format
from premov.readers.eeg.units import in_volts, volts_per
from premov.readers.guards import reading_errors
from premov.readers.tracking.motion_bids import read_motion


def read_bids(path: Path, motion: bool, eeg_unit: str | None = None) -> Acquisition:
    from mne_bids import get_bids_path_from_fname, read_raw_bids

    path = absolute_path(path)
    file_format = eeg_format(path)

    def open_raw(file: Path) -> BaseRaw:
        if file_format.has_pauses(file):  # mne-bids would misplace the events after them
            raise PremovError(
                f"{file} has pauses (EDF+D), and the BIDS reader would misplace the events after "
                "them. Copy it out of the BIDS folder, and read it with data=files."
            )
        bids_path = get_bids_path_from_fname(file, check=False)
        raw = read_raw_bids(bids_path, extra_params=file_format.reader_arguments(file))
        if names := file_format.join_names:  # events.tsv has replaced the file's own events
            listed_s = raw.annotations.onset[np.isin(raw.annotations.description, names)]
            own = file_format.open(file).annotations
            for onset_s in own.onset[np.isin(own.description, names)]:
                if onset_s > 0 and not (abs(listed_s - onset_s) < 0.1).any():
                    raw.annotations.append(onset_s, 0, "boundary")
        return raw

    acquisition = in_volts(_with_sidecar_units(file_format.load(path, open_raw), path), eeg_unit)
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


def _with_sidecar_units(acquisition: Acquisition, eeg: Path) -> Acquisition:
    """Where the file's header leaves a unit blank, channels.tsv may give it."""
    sidecar = eeg.with_name(eeg.name.rpartition("_")[0] + "_channels.tsv")
    units = dict(acquisition.units)
    for row in read_tsv(sidecar) if sidecar.is_file() else []:
        if units.get(row.get("name", "")) == ("", 1.0) and volts_per(row.get("units", "")):
            units[row["name"]] = (row["units"], 1.0)
    return replace(acquisition, units=units)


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
