"""Amplifiers' files through MNE, after checking that they hold what their headers claim."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import mne

from premov.datasets.base import natural_order
from premov.datasets.source import Source, stated_units
from premov.errors import PremovError

EEG_SUFFIXES = (
    *(".vhdr", ".ahdr", ".edf", ".bdf", ".gdf", ".set", ".cnt", ".cdt", ".dap", ".fif", ".fif.gz"),
    *(".mff", ".nedf", ".lay", ".xdf"),
)
MAX_CHANNELS = 4096
MAX_VALUES = 4 * 10**9
_HARMLESS = re.compile(
    r"naming conventions|montage|coordinate|DigMontage|software filter|No info on DataPoints"
    r"|(high|low)pass|participants|unit for channel|events\.tsv|Unable to map|measurement date",
    re.IGNORECASE,
)


def stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def visible(root: Path) -> list[Path]:
    """Everything under ``root`` that is not hidden, in natural order."""
    found = [p for p in root.rglob("*") if "/." not in f"/{p.relative_to(root).as_posix()}"]
    return sorted(found, key=lambda path: natural_order(path.as_posix()))


def is_eeg(path: Path) -> bool:
    """Whether a recording is opened by this file, as opposed to its data or its later parts."""
    first_part = path.parent / re.sub(r"-\d+(?=\.fif$)", "", path.name)
    is_later = first_part != path and first_part.exists() and path.name in _parts(first_part)
    is_later |= bool(re.search(r"_split-(?!0*1_)", path.name))
    return path.name.lower().endswith(EEG_SUFFIXES) and not is_later


def _parts(fif: Path) -> list[str]:
    with guarded(fif):
        return [file.name for file in mne.io.read_raw_fif(fif).filenames]


def companions(path: Path) -> list[Path]:
    """The file, and those that are read with it."""
    alike = re.compile(re.escape(stem(path)) + r"(-\d+)?\..*")
    found = [p for p in [*path.parent.iterdir(), *path.glob("*")] if alike.fullmatch(p.name)]
    if path.is_dir():
        found += visible(path)
    elif path.suffix.lower() in (".vhdr", ".ahdr"):
        found += [path.parent / _entry(path, key) for key in ("DataFile", "MarkerFile")]
    return sorted({file for file in found if file.is_file()})


@contextmanager
def guarded(path: Path) -> Iterator[list[str]]:
    """A library's errors become ours, and its warnings fill the list once the block has ended."""
    notes: list[str] = []
    remedy = "Copy or export it again, with the files that belong to it."
    try:
        with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
            warnings.simplefilter("always", RuntimeWarning)
            yield notes
    except PremovError:
        raise
    except Exception as error:  # the readers raise many kinds
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        if isinstance(error, ImportError) or "pip install" in str(error):
            remedy = "Install the package that its reader needs."
        raise PremovError(f"Cannot read {path}: {cause.rstrip('.')}. {remedy}") from error
    texts = [" ".join(str(w.message).split()) for w in caught if w.category is RuntimeWarning]
    notes += dict.fromkeys(text for text in texts if not _HARMLESS.search(text))


def check_size(path: Path, n_channels: int, n_samples: int) -> None:
    if n_channels > MAX_CHANNELS or n_channels * n_samples > MAX_VALUES:
        raise PremovError(
            f"{path} claims {n_channels:,} channels of {n_samples:,} samples. The limits are "
            f"{MAX_CHANNELS:,} channels and {MAX_VALUES:,} values. Save it in parts, or downsample."
        )


def cut_short(path: Path, claim: str) -> PremovError:
    return PremovError(
        f"{path} is cut short or damaged: its header claims {claim}. Copy or export it again."
    )


def read_eeg(path: Path, reader: Callable[[], mne.io.BaseRaw] | None = None) -> Source:
    """Any format of MNE's. ``reader`` opens the file without loading it, if MNE alone won't do."""
    suffix = path.suffix.lower()
    with guarded(path) as notes:
        if suffix in (".edf", ".bdf"):
            notes += _check_edf(path)
        elif suffix == ".vhdr":
            _check_brainvision(path)
        raw = reader() if reader else _open(path)
        check_size(path, len(raw.ch_names), int(raw.n_times))
        if raw.n_times < 2:
            raise PremovError(f"{path} holds no samples. Copy or export it again.")
        try:
            raw.get_data(start=raw.n_times - 1, verbose="error")
        except Exception as error:  # before memory is taken for all of it
            raise cut_short(path, f"{raw.n_times:,} samples, and the last is not there") from error
        raw.load_data()
    if any("Invalid tag with only" in note for note in notes):
        raise cut_short(path, "more than the file holds")
    units = stated_units(raw)
    if suffix == ".set":  # MNE takes every channel of EEGLAB's for microvolts
        units = {name: ("", 1e6) for name in raw.ch_names}
    elif suffix == ".vhdr":
        factors = {"nV": 1e9, "µS": 1e6}
        units = {name: (unit, factors.get(unit, factor)) for name, (unit, factor) in units.items()}
    return Source(raw, stem(path), units, notes=tuple(notes))


def _open(path: Path) -> mne.io.BaseRaw:
    try:
        return mne.io.read_raw(path)
    except Exception as error:
        if "annotations channel" not in str(error):
            raise
        return mne.io.read_raw(path, encoding="latin1")


def _entry(header: Path, key: str) -> str:
    with header.open("rb") as file:
        match = re.search(rb"(?im)^%b\s*=(.*)$" % key.encode(), file.read(2**22))
    value = match[1].strip() if match else b""
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def _check_brainvision(path: Path) -> None:
    n_channels = int(_entry(path, "NumberOfChannels") or 0)
    n_samples = int(_entry(path, "DataPoints") or 0)
    check_size(path, n_channels, n_samples)
    data = path.parent / _entry(path, "DataFile")
    if n_channels and not data.is_file():
        raise PremovError(
            f"{path} names the data file {data.name}, which is not beside it. Put it there; "
            "after renaming files, correct DataFile and MarkerFile in the header."
        )
    if n_channels and (bits := re.search(r"\d+", _entry(path, "BinaryFormat"))):
        held, rest = divmod(data.stat().st_size, n_channels * int(bits[0]) // 8)
        if held < n_samples or rest:
            claim = f"{n_samples:,}" if held < n_samples else "whole"
            raise cut_short(path, f"{claim} samples, and {data.name} ends after {held:,}")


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
