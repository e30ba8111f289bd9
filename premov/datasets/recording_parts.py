"""Which files are read when a recording is opened. A change in any of them changes the data."""

import contextlib
from pathlib import Path

import mne

from premov.datasets.bids_files import bids_root, entities
from premov.datasets.eeg_files import companions, guarded
from premov.errors import PremovError

_ONE_FILE = (".edf", ".bdf", ".gdf", ".xdf", ".nedf")
_NAME_THEIR_PARTS = (".set", ".fif", ".fif.gz", ".lay")  # and a part may have any name
_NEVER_READ = (".mp4", ".avi", ".mov", ".mkv", ".wav", ".png", ".jpg", ".pdf", ".zip")


def recording_files(path: Path) -> list[Path]:
    """The file and its other parts, but not a video or the like that shares its name."""
    name = path.name.lower()
    if name.endswith(_ONE_FILE):
        return [path]
    if name.endswith(_NAME_THEIR_PARTS):
        # If it cannot be opened, loading it will say why.
        with contextlib.suppress(PremovError), guarded(path):
            parts = map(Path, mne.io.read_raw(path).filenames)
            return [path, *(part for part in parts if not part.samefile(path))]
    return [file for file in companions(path) if file.suffix.lower() not in _NEVER_READ]


def bids_sidecars(path: Path, motion: bool) -> list[Path]:
    """The tables and JSON files that may apply to a recording, and with ``motion`` its tracks."""
    top, own = bids_root(path), entities(path)
    assert top is not None
    person = top / f"sub-{own['sub']}"
    # MNE-BIDS takes the best match from anywhere in the person's folder.
    found = [*top.glob("*"), *person.glob("*"), *person.glob("*/*"), *person.glob("*/*/*")]

    def applies(file: Path) -> bool:
        if file.suffix not in (".json", ".tsv") or file.name.startswith((".", "participants.")):
            return False
        if file.name.endswith("_motion.tsv") and not motion:
            return False
        return "task" not in own or entities(file).get("task", own["task"]) == own["task"]

    return sorted(file for file in found if applies(file) and file.is_file())
