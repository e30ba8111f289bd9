"""A lab's own files: EEG recordings, each optionally with a tracker's table next to it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from premov.checks.policy import Review
from premov.config.typed import require
from premov.datasets.base import Dataset
from premov.datasets.joining.repairs import repair_timestamps
from premov.datasets.joining.tracker_table import TrackerTable
from premov.datasets.memmap_raw import RawSpool
from premov.errors import PremovError
from premov.readers.acquisition import Acquisition
from premov.readers.any_eeg import checked_hints, read_acquisition
from premov.readers.bids import bids_root, bids_sidecars
from premov.readers.eeg.formats import EEG_SUFFIXES, PLAIN_SUFFIXES, eeg_format, is_eeg_file
from premov.readers.eeg.rates import at_rate
from premov.readers.folders import natural_order, stem, visible_paths
from premov.recording import Recording


@dataclass(frozen=True)
class _EegFile:
    """One EEG file, with the path of its tracker's table if ``data.kinematics`` is set."""

    path: Path
    name: str
    subject: str
    table: Path | None


@dataclass(frozen=True, kw_only=True)
class Files(TrackerTable, Dataset):
    """A dataset of EEG files. ``conf/data/files.yaml`` describes each key.

    ``root`` is one file, one subject's folder, or a folder with one folder per subject.
    """

    name = "files"
    root: Path
    pattern: str | None = None
    sfreq: float | None = None
    eeg_unit: str | None = None
    stream: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checked_hints(self.sfreq, self.eeg_unit, self.stream)
        fields = set(re.findall(r"\{(.*?)\}", self.pattern or ""))
        require(
            fields <= {"subject", "run"},
            "data.pattern",
            self.pattern,
            "a name with {subject}, {run} and *",
        )
        table_fields = set(re.findall(r"\{(.*?)\}", self.kinematics or ""))
        require(
            table_fields <= {"stem", "subject", *fields},
            "data.kinematics",
            self.kinematics,
            "a name with {stem} or data.pattern's fields",
        )

    def find_subjects(self) -> list[str]:
        return sorted({eeg_file.subject for eeg_file in self._eeg_files()}, key=natural_order)

    def files(self, subject: str) -> list[Path]:
        files = []
        for eeg_file in self._eeg_files():
            if eeg_file.subject != subject:
                continue
            files += eeg_format(eeg_file.path).files(eeg_file.path)
            if bids_root(eeg_file.path):
                files += bids_sidecars(
                    eeg_file.path, motion=bool(self.targets) and not eeg_file.table
                )
            if eeg_file.table and eeg_file.table.is_file():
                files.append(eeg_file.table)
        return list(dict.fromkeys(files))

    def _files_of_single_hash(self, subject: str) -> list[Path]:
        """List the files that older run folders hashed. Changing this list breaks their check."""
        eeg_files = [eeg_file for eeg_file in self._eeg_files() if eeg_file.subject == subject]
        if any(bids_root(eeg_file.path) for eeg_file in eeg_files):
            return []
        companions, tables = [], []
        for eeg_file in eeg_files:
            companions += eeg_format(eeg_file.path).companions(eeg_file.path)
            if eeg_file.table and eeg_file.table.is_file():
                tables.append(eeg_file.table)
        return companions + tables

    def load(self, subject: str) -> list[Recording]:
        return self.assemble(self._acquisitions(subject))

    def _load_memmapped(self, subject: str) -> list[Recording]:
        return self.assemble(self._acquisitions(subject), spool=RawSpool())

    def _acquisitions(self, subject: str) -> Iterator[Acquisition]:
        return (
            self._read(eeg_file) for eeg_file in self._eeg_files() if eeg_file.subject == subject
        )

    def _eeg_files(self) -> list[_EegFile]:
        """Find the EEG files of all subjects."""
        if not self.root.exists():
            raise PremovError(f"There is no file or folder {self.root}. Check data.root.")
        if self.root.is_file() or is_eeg_file(self.root):  # an EGI recording is a folder
            top, paths = self.root.parent, [self.root]
        else:
            top = self.root
            paths = [path for path in visible_paths(top) if self._may_be_eeg(path)]
        matching = [eeg_file for path in paths if (eeg_file := self._match_file(path, top))]
        table_paths = {eeg_file.table for eeg_file in matching if eeg_file.table != eeg_file.path}
        eeg_files: dict[tuple[str, str], _EegFile] = {}
        for eeg_file in matching:
            path = eeg_file.path
            if path in table_paths:  # a pattern like *.csv matches the tracker's table too
                continue
            if duplicate := eeg_files.get((eeg_file.subject, eeg_file.name)):
                raise PremovError(
                    f"{duplicate.path} and {path} look like one recording, which could then be in "
                    "both training and test. Choose one format with "
                    f"\"data.pattern='*{path.suffix}'\"."
                )
            eeg_files[eeg_file.subject, eeg_file.name] = eeg_file
        if not eeg_files:
            wanted = (
                f"matches {self.pattern}" if self.pattern else f"ends in {', '.join(EEG_SUFFIXES)}"
            )
            raise PremovError(
                f"No file in {self.root} {wanted}. Check data.root and data.pattern. EEG in a "
                "table or a matrix needs a pattern with its suffix: \"data.pattern='*_eeg.csv'\"."
            )
        tables = [eeg_file.table for eeg_file in eeg_files.values() if eeg_file.table]
        if len(set(tables)) < len(tables) and not self.sync:
            raise PremovError(
                f"Several recordings in {self.root} would share the table {self.kinematics}. "
                "Put {stem} in data.kinematics, or align them with data.sync."
            )
        return list(eeg_files.values())

    def _may_be_eeg(self, path: Path) -> bool:
        """Accept an EEG file, or a table or MATLAB file if ``pattern`` ends in its suffix."""
        if (suffix := path.suffix.lower()) in PLAIN_SUFFIXES:
            return (self.pattern or "").lower().endswith(suffix)
        return is_eeg_file(path)

    def _match_file(self, path: Path, top: Path) -> _EegFile | None:
        """Work out a file's subject, name and table. Return None if ``pattern`` excludes it."""
        relative = path.relative_to(top)
        matched = _match_pattern(self.pattern or "*", relative)
        if matched is None:
            return None
        folders = relative.parts[:-1]
        subject_by_folder = folders[0] if folders else top.resolve().name or "1"
        fields = {"subject": subject_by_folder, "stem": stem(path)} | matched
        subject = fields["subject"]
        name = "/".join([*(folder for folder in folders if folder != subject), stem(path)])
        if not self.kinematics:
            return _EegFile(path, name, subject, None)
        table = self.kinematics
        for field, value in fields.items():
            table = table.replace("{" + field + "}", value)
        return _EegFile(path, name, subject, path.parent / table)

    def _read(self, eeg_file: _EegFile) -> Acquisition:
        """Read the EEG file, and put its table on the EEG's clock."""
        review = Review(self.policy, eeg_file.name)
        hints = checked_hints(self.sfreq, self.eeg_unit, self.stream)
        if self.targets or self.trials or self.label_column:  # or else no stream's times are used
            hints = replace(hints, retime=partial(repair_timestamps, review))
        reads_motion = bool(self.targets) and not eeg_file.table
        acquisition = read_acquisition(eeg_file.path, reads_motion, hints)
        acquisition = replace(
            acquisition, name=eeg_file.name, subject=eeg_file.subject, decisions=tuple(review.notes)
        )
        if eeg_file.table is None:
            return acquisition
        # The table's timestamps are the computer's, against which the amplifier's clock may drift.
        sfreq = acquisition.raw.info["sfreq"]
        as_measured = at_rate(acquisition, acquisition.measured_sfreq or sfreq)
        return at_rate(self.join_table(as_measured, eeg_file.path, eeg_file.table), sfreq)


def _match_pattern(pattern: str, relative: Path) -> dict[str, str] | None:
    """Return the pattern's fields if it matches the last components of the path, else None."""
    regex = re.escape(pattern).replace(r"\*", "[^/]*")
    for field in ("subject", "run"):
        placeholder = rf"\{{{field}\}}"
        regex = regex.replace(placeholder, f"(?P<{field}>[^/]+?)", 1)
        regex = regex.replace(placeholder, f"(?P={field})")  # a repeated field must match the first
    match = re.search(f"(?:^|/){regex}$", relative.as_posix(), re.IGNORECASE)
    return match.groupdict() if match else None
