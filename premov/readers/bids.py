"""A recording in a BIDS tree, with its sidecars and its Motion-BIDS tracks."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from mne.io import BaseRaw

from premov.errors import PremovError
from premov.nesting import parse_json
from premov.readers.acquisition import Acquisition
from premov.readers.eeg.formats import eeg_format
from premov.readers.eeg.units import in_volts, volts_per
from premov.readers.guards import reading_errors
from premov.readers.tables.cells import read_cells
from premov.readers.tables.column_names import known_unit
from premov.readers.tables.table import Table
from premov.readers.tracking.timestamps import Retime, to_track
from premov.readers.tracking.track import Track


def read_bids(
    path: Path, motion: bool, eeg_unit: str | None = None, retime: Retime | None = None
) -> Acquisition:
    """Read a recording with MNE-BIDS, in volts, and its Motion-BIDS tracks if ``motion``."""
    from mne_bids import get_bids_path_from_fname, read_raw_bids

    path = _absolute_path(path)
    file_format = eeg_format(path)

    def open_raw(file: Path) -> BaseRaw:
        if file_format.has_pauses(file):  # mne-bids would misplace the events after them
            raise PremovError(
                f"{file} has pauses (EDF+D), and the BIDS reader would misplace the events after "
                "them. Copy it out of the BIDS folder, and read it with data=files."
            )
        bids_path = get_bids_path_from_fname(file, check=False)
        raw = read_raw_bids(bids_path, extra_params=file_format.reader_arguments(file))
        if (
            boundary_names := file_format.boundary_names
        ):  # events.tsv has replaced the file's own events
            listed_s = raw.annotations.onset[np.isin(raw.annotations.description, boundary_names)]
            file_annotations = file_format.open(file).annotations
            for onset_s in file_annotations.onset[
                np.isin(file_annotations.description, boundary_names)
            ]:
                if onset_s > 0 and not (abs(listed_s - onset_s) < 0.1).any():
                    raw.annotations.append(onset_s, 0, "boundary")
        return raw

    acquisition = in_volts(_with_sidecar_units(file_format.load(path, open_raw), path), eeg_unit)
    notes, tracks = list(acquisition.notes), []
    motion_files = _motion_files(path) if motion else []
    for file in motion_files:
        with reading_errors(file):
            track, delay_s = read_motion(file, retime), _tracker_delay_s(path, file)
        if delay_s is None:
            notes.append(f"scans.tsv gives no start for {file.name}, so the EEG's is assumed")
            delay_s = 0.0
        tracks.append(replace(track, times_s=track.times_s + delay_s))
        notes += track.table.notes
    subject = entities(path)["sub"]
    return replace(acquisition, subject=subject, tracks=tuple(tracks), notes=tuple(notes))


def read_motion(path: Path, retime: Retime | None = None) -> Track:
    """Read a Motion-BIDS file. It has no header: the rows of channels.tsv name its columns."""
    channels = _read_tsv(_inherited_sidecars(path, "channels.tsv")[-1])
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
            return to_track(table, name, retime=retime)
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


def entities(path: Path) -> dict[str, str]:
    """Parse a BIDS file name into its entities, such as ``{"sub": "01", "task": "reach"}``."""
    return dict(re.findall(r"([a-z]+)-([^_.]+)", path.name))


def bids_root(path: Path) -> Path | None:
    """Return the root of the BIDS tree if ``path`` is an EEG or iEEG recording in one."""
    path = _absolute_path(path)
    if re.fullmatch(r"sub-.+_i?eeg\.\w+", path.name) and path.parent.name in ("eeg", "ieeg"):
        for folder in path.parents[1:3]:
            if folder.name == f"sub-{entities(path)['sub']}":
                return folder.parent
    return None


def bids_sidecars(path: Path, motion: bool) -> list[Path]:
    """List the TSV and JSON files that may apply to a recording, with its tracks if ``motion``."""
    root, task = bids_root(path), entities(path).get("task")
    assert root is not None
    subject_folder = root / f"sub-{entities(path)['sub']}"
    # MNE-BIDS takes the best match from anywhere in the subject's folder.
    candidates = list(root.glob("*"))
    for pattern in ("*", "*/*", "*/*/*"):
        candidates += subject_folder.glob(pattern)

    def applies(file: Path) -> bool:
        if file.suffix not in (".json", ".tsv") or file.name.startswith((".", "participants.")):
            return False
        if file.name.endswith("_motion.tsv") and not motion:
            return False
        return task is None or entities(file).get("task", task) == task

    return sorted(file for file in candidates if applies(file) and file.is_file())


def _absolute_path(path: Path) -> Path:
    return Path(os.path.normpath(path.absolute()))  # resolve() would follow DataLad's symlinks


def _read_tsv(path: Path) -> list[dict[str, str]]:
    header, *rows = read_cells(path, "\t")[0].tolist()
    return [dict(zip(header, row, strict=True)) for row in rows]


def _inherited_sidecars(path: Path, suffix: str) -> list[Path]:
    """List a motion file's sidecars by BIDS's inheritance principle, the most specific last."""
    motion_entities = entities(path)
    sidecars = [
        file
        for folder in reversed(path.parents[: 4 if "ses" in motion_entities else 3])
        for file in sorted(folder.glob(f"*{suffix}"), key=lambda file: len(file.name))
        if entities(file).items() <= motion_entities.items()
    ]
    if not sidecars:
        raise PremovError(
            f"{path} has no {suffix}, which Motion-BIDS requires. Put that file beside it."
        )
    return sidecars


def _with_sidecar_units(acquisition: Acquisition, eeg: Path) -> Acquisition:
    """Fill in, from channels.tsv, the units that the file's header leaves blank."""
    sidecar = eeg.with_name(eeg.name.rpartition("_")[0] + "_channels.tsv")
    units = dict(acquisition.units)
    for row in _read_tsv(sidecar) if sidecar.is_file() else []:
        if units.get(row.get("name", "")) == ("", 1.0) and volts_per(row.get("units", "")):
            units[row["name"]] = (row["units"], 1.0)
    return replace(acquisition, units=units)


def _motion_files(eeg: Path) -> list[Path]:
    """List the motion files of the EEG's session that name no other task or run."""
    eeg_entities, motion_files = entities(eeg), []
    for file in sorted(eeg.parent.parent.glob("motion/*_motion.tsv")):
        motion_entities = entities(file)
        keys = [key for key in ("task", "run") if key in motion_entities]
        if all(motion_entities[key] == eeg_entities.get(key) for key in keys):
            motion_files.append(file)
    return motion_files


def _tracker_delay_s(eeg: Path, motion: Path) -> float | None:
    """Return how long after the EEG the tracker started, or None if scans.tsv does not say."""
    import pandas as pd

    starts = {
        Path(row["filename"]).name: row.get("acq_time", "n/a")
        for scans in eeg.parent.parent.glob("*_scans.tsv")
        for row in _read_tsv(scans)
    }
    eeg_start, motion_start = (starts.get(file.name) or "n/a" for file in (eeg, motion))
    if "n/a" in (eeg_start, motion_start):
        return None
    delay = pd.to_datetime(motion_start, utc=True) - pd.to_datetime(eeg_start, utc=True)
    return float(delay.total_seconds())
