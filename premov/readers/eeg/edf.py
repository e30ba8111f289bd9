"""The European Data Format, and BioSemi's BDF, which has 24 bits a sample in place of 16."""

from pathlib import Path

import mne

from premov.errors import PremovError
from premov.readers.eeg.base import OneFileFormat
from premov.readers.guards import cut_short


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
        return _check_edf(path)


def _check_edf(path: Path) -> list[str]:
    with path.open("rb") as file:

        def fields(start: int, width: int, count: int = 1) -> list[str]:
            file.seek(start)
            return [file.read(width).decode("latin-1").strip(" \0") for _ in range(count)]

        try:
            n_records, n = int(fields(236, 8)[0]), int(fields(252, 4)[0])
            record_s = float(fields(244, 8)[0])
            counts = [int(count) for count in fields(256 + 216 * n, 8, n)]
        except ValueError:
            raise ValueError("it has no complete EDF or BDF header") from None
        width = 3 if path.suffix.lower() == ".bdf" else 2
        size, labels = width * sum(counts), fields(256, 16, n)
        held = (path.stat().st_size - 256 * (n + 1)) // size
        if held < n_records:
            raise cut_short(path, f"{n_records:,} records, and it holds {held:,}")
        texts = [i for i, label in enumerate(labels) if label.endswith("DF Annotations")]
        if texts and fields(192, 5)[0].endswith("+D"):  # MNE would close the pauses in silence
            start = 256 * (n + 1) + width * sum(counts[: texts[0]])
            first, last = (fields(start + size * k, 32)[0].split("\x14")[0] for k in (0, held - 1))
            if abs(float(last) - float(first) - (held - 1) * record_s) > 0.01:
                raise PremovError(f"{path} has pauses (EDF+D). Export each part as its own file.")
    rates = {
        label: count
        for i, (label, count) in enumerate(zip(labels, counts, strict=True))
        if i not in texts
    }
    slow = [label for label, count in rates.items() if count < max(rates.values())]
    return (
        [f"{len(slow)} channels, such as {slow[0]}, were upsampled to the others' rate"]
        if slow
        else []
    )
