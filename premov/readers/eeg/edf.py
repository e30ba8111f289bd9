"""The European Data Format (EDF), and BioSemi's BDF, which has 24 bits per sample instead of 16."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import mne
import numpy as np

from premov.errors import PremovError
from premov.readers.acquisition import Acquisition, Hints
from premov.readers.eeg.base import OneFileFormat
from premov.readers.eeg.dropouts import with_gaps
from premov.readers.guards import cut_short, reading_errors

_ANNOTATIONS = "DF Annotations"  # ends an annotation channel's label, in both formats
# The only spellings that MNE turns into volts. The third is µV in Shift JIS.
_MNE_FACTORS = {"uV": 1e6, "µV": 1e6, "\x83\xcaV": 1e6, "mV": 1e3}
# A time-stamped annotation list (TAL): an onset, an optional duration, and their texts.
_ANNOTATION = re.compile(r"([-+][\d.]+)(?:\x15([\d.]*))?\x14([^\0]*)")


class Edf(OneFileFormat):
    suffixes = (".edf", ".bdf")

    def read(self, path: Path, hints: Hints) -> Acquisition:
        acquisition = super().read(path, hints)
        with reading_errors(path):
            return _with_pauses(path, acquisition) if self.has_pauses(path) else acquisition

    def has_pauses(self, path: Path) -> bool:
        header = _read_header(path)
        starts_s, _ = _read_annotations(path, header)
        return bool((abs(starts_s - header.record_s * np.arange(len(starts_s))) > 0.01).any())

    def units(self, path: Path, raw: mne.io.BaseRaw) -> dict[str, tuple[str, float]]:
        header = _read_header(path)
        stated = header.units
        if len(raw.ch_names) < len(stated):  # MNE drops the annotation channels
            dropped = header.annotation_channels
            stated = [unit for index, unit in enumerate(stated) if index not in dropped]
        return {
            name: (unit, _MNE_FACTORS.get(unit, 1.0))
            for name, unit in zip(raw.ch_names, stated, strict=True)
        }

    def open(self, path: Path) -> mne.io.BaseRaw:
        try:
            return mne.io.read_raw(path)
        except Exception as error:  # MNE raises a bare Exception for annotations that are not UTF-8
            if "annotations channel" not in str(error):
                raise
            return mne.io.read_raw(path, encoding="latin1")

    def check(self, path: Path) -> list[str]:
        header = _read_header(path)
        n_present, notes = header.n_present, []
        if n_present < max(1, header.n_records - 1):
            raise cut_short(path, f"{header.n_records:,} records, and it holds {n_present:,}")
        if n_present != header.n_records:
            notes.append(
                f"the file was not closed properly, and its {n_present:,} whole records were read"
            )
        samples = {
            label: count
            for label, count in zip(header.labels, header.samples_per_record, strict=True)
            if not label.endswith(_ANNOTATIONS)
        }
        if slow := [label for label, count in samples.items() if count < max(samples.values())]:
            notes.append(
                f"{len(slow)} channels, such as {slow[0]}, were upsampled to the others' rate"
            )
        return notes


@dataclass(frozen=True)
class _Header:
    """An EDF header. Data records follow it, each with ``record_s`` of every channel."""

    n_bytes: int
    is_discontinuous: bool
    n_records: int
    record_s: float
    labels: list[str]
    samples_per_record: list[int]
    sample_bytes: int
    units: list[str]
    file_bytes: int

    @property
    def n_present(self) -> int:
        return (self.file_bytes - self.n_bytes) // self.record_bytes

    @property
    def annotation_channels(self) -> list[int]:
        return [i for i, label in enumerate(self.labels) if label.endswith(_ANNOTATIONS)]

    @property
    def record_bytes(self) -> int:
        return self.sample_bytes * sum(self.samples_per_record)


def _read_header(path: Path) -> _Header:
    """Parse the header: 256 bytes for the file and 256 per channel, in fixed-width text fields."""
    with path.open("rb") as file:
        try:
            n_channels = int(_text_at(file, 252, 4))
            counts_start = 256 + 216 * n_channels
            counts = [int(_text_at(file, counts_start + 8 * i, 8)) for i in range(n_channels)]
            return _Header(
                n_bytes=256 * (n_channels + 1),
                is_discontinuous=_text_at(file, 192, 5).endswith("+D"),
                n_records=int(_text_at(file, 236, 8)),
                record_s=float(_text_at(file, 244, 8)),
                labels=[_text_at(file, 256 + 16 * i, 16) for i in range(n_channels)],
                samples_per_record=counts,
                sample_bytes=3 if path.suffix.lower() == ".bdf" else 2,
                units=[
                    _text_at(file, 256 + 96 * n_channels + 8 * i, 8, " ") for i in range(n_channels)
                ],
                file_bytes=path.stat().st_size,
            )
        except ValueError:
            raise ValueError("it has no complete EDF or BDF header") from None


def _read_annotations(path: Path, header: _Header) -> tuple[np.ndarray, mne.Annotations]:
    """Read an EDF+D's record start times and annotations, in seconds from the first record."""
    starts_s, onsets_s, durations_s, names = [], [], [], []
    offsets = header.sample_bytes * np.cumsum([0, *header.samples_per_record])
    n_records = header.n_present if header.is_discontinuous and header.annotation_channels else 0
    with path.open("rb") as file:
        for record in range(n_records):
            annotation_lists = []
            for channel in header.annotation_channels:
                file.seek(header.n_bytes + record * header.record_bytes + offsets[channel])
                text = file.read(offsets[channel + 1] - offsets[channel]).decode(errors="replace")
                annotation_lists += _ANNOTATION.findall(text)
            if not annotation_lists:
                raise ValueError(f"record {record + 1} does not state its time")
            starts_s.append(float(annotation_lists[0][0]))
            for onset, duration, texts in annotation_lists:
                for name in filter(None, texts.split("\x14")):
                    onsets_s.append(float(onset) - starts_s[0])
                    durations_s.append(float(duration or 0))
                    names.append(name)
    return np.subtract(starts_s, starts_s[:1]), mne.Annotations(onsets_s, durations_s, names)


def _with_pauses(path: Path, acquisition: Acquisition) -> Acquisition:
    """Put each record at its stated time. MNE joins them, and drops the latest annotations."""
    contiguous = acquisition.raw
    starts_s, annotations = _read_annotations(path, _read_header(path))
    record_samples = int(contiguous.n_times) // len(starts_s)
    n_skipped = np.round(starts_s * contiguous.info["sfreq"]) - record_samples * np.arange(
        len(starts_s)
    )
    if (np.diff(n_skipped) < -1).any() or n_skipped.max() > 1e15:
        raise PremovError(f"The records of {path} overlap in time. Copy or export it again.")
    shifts = np.maximum.accumulate(n_skipped).astype(int).repeat(record_samples)
    indices = np.arange(contiguous.n_times) + shifts
    # MNE's warning about the annotations that it dropped no longer applies.
    notes = [note for note in acquisition.notes if "annotation(s)" not in note]
    raw = with_gaps(path, contiguous.get_data(), contiguous.info, indices, notes)
    raw.annotations.append(annotations.onset, annotations.duration, annotations.description)
    return replace(acquisition, raw=raw, notes=tuple(notes))


def _text_at(file: BinaryIO, start: int, width: int, padding: str = " \0") -> str:
    file.seek(start)
    return file.read(width).decode("latin-1").strip(padding)
