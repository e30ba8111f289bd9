"""The European Data Format, and BioSemi's BDF, which has 24 bits a sample in place of 16."""

from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import mne

from premov.errors import PremovError
from premov.readers.eeg.base import OneFileFormat
from premov.readers.guards import cut_short

_ANNOTATIONS = "DF Annotations"  # how the label of a channel of text ends, in both formats


class Edf(OneFileFormat):
    suffixes = (".edf", ".bdf")

    def open(self, path: Path) -> mne.io.BaseRaw:
        try:
            return mne.io.read_raw(path)
        except Exception as error:  # MNE raises a bare Exception for annotations that are not UTF-8
            if "annotations channel" not in str(error):
                raise
            return mne.io.read_raw(path, encoding="latin1")

    def check(self, path: Path) -> list[str]:
        header = _read_header(path)
        n_held = (path.stat().st_size - header.n_bytes) // header.record_bytes
        if n_held < header.n_records:
            raise cut_short(path, f"{header.n_records:,} records, and it holds {n_held:,}")
        if _has_pauses(path, header, n_held):  # MNE would close them in silence
            raise PremovError(f"{path} has pauses (EDF+D). Export each part as its own file.")
        samples = {
            label: count
            for label, count in zip(header.labels, header.samples_per_record, strict=True)
            if not label.endswith(_ANNOTATIONS)
        }
        if slow := [label for label, count in samples.items() if count < max(samples.values())]:
            return [f"{len(slow)} channels, such as {slow[0]}, were upsampled to the others' rate"]
        return []


@dataclass(frozen=True)
class _Header:
    """The samples follow it in records, each of which holds ``record_s`` of every channel."""

    n_bytes: int
    is_discontinuous: bool
    n_records: int
    record_s: float
    labels: list[str]
    samples_per_record: list[int]
    sample_bytes: int

    @property
    def record_bytes(self) -> int:
        return self.sample_bytes * sum(self.samples_per_record)


def _read_header(path: Path) -> _Header:
    """256 bytes on the file and 256 for each channel, in fields of text at fixed places."""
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
            )
        except ValueError:
            raise ValueError("it has no complete EDF or BDF header") from None


def _has_pauses(path: Path, header: _Header, n_held: int) -> bool:
    """Each record's annotations begin with its time, so compare the first's with the last's."""
    channels = [i for i, label in enumerate(header.labels) if label.endswith(_ANNOTATIONS)]
    if not channels or not header.is_discontinuous:
        return False
    first = header.n_bytes + header.sample_bytes * sum(header.samples_per_record[: channels[0]])
    last = first + header.record_bytes * (n_held - 1)
    with path.open("rb") as file:
        first_time = _text_at(file, first, 32).split("\x14")[0]
        last_time = _text_at(file, last, 32).split("\x14")[0]
    return abs(float(last_time) - float(first_time) - (n_held - 1) * header.record_s) > 0.01


def _text_at(file: BinaryIO, start: int, width: int) -> str:
    file.seek(start)
    return file.read(width).decode("latin-1").strip(" \0")
