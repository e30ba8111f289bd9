"""Size limits for the readers, and clear errors for files that cannot be read."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import mne

from premov.errors import PremovError
from premov.limits import MAX_CHANNELS, MAX_VALUES

_HARMLESS_WARNINGS = re.compile(
    r"naming conventions|montage|coordinate|DigMontage|software filter|No info on DataPoints"
    r"|(high|low)pass|participants|unit for channel|events\.tsv|Unable to map|measurement date"
    r"|Number of records from the header|contains 'boundary' events",
    re.IGNORECASE,
)


@contextmanager
def reading_errors(path: Path) -> Iterator[list[str]]:
    """Turn a library's exceptions into `PremovError`, and its warnings into notes.

    Yields a list of notes, to which the warnings are added when the block ends.
    """
    notes: list[str] = []
    remedy = "Copy or export it again, with the files that belong to it."
    try:
        with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
            warnings.simplefilter("always", RuntimeWarning)
            yield notes
    except PremovError:
        raise
    except Exception as error:  # third-party readers raise many exception types
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        if isinstance(error, ImportError) or "pip install" in str(error):
            remedy = "Install the package that its reader needs."
        raise PremovError(f"Cannot read {path}: {cause.rstrip('.')}. {remedy}") from error
    messages = [" ".join(str(w.message).split()) for w in caught if w.category is RuntimeWarning]
    notes += dict.fromkeys(
        message for message in messages if not _HARMLESS_WARNINGS.search(message)
    )


def check_size(path: Path, n_channels: int, n_samples: int) -> None:
    """Refuse a recording that is too large, before memory is allocated for it."""
    if n_channels > MAX_CHANNELS or n_channels * n_samples > MAX_VALUES:
        raise PremovError(
            f"{path} claims {n_channels:,} channels of {n_samples:,} samples. The limits are "
            f"{MAX_CHANNELS:,} channels and {MAX_VALUES:,} values. Save it in parts, or downsample."
        )


def require_package(path: Path, package: str) -> None:
    if find_spec(package) is None:
        raise PremovError(
            f"Reading {path} needs the package {package}. Install it with: pip install {package}"
        )


def cut_short(path: Path, claim: str) -> PremovError:
    """Build the error for a truncated file. ``claim`` is what its header promises."""
    return PremovError(
        f"{path} is cut short or damaged: its header claims {claim}. Copy or export it again."
    )


def check_limit(path: Path, size: int, limit: int, unit: str) -> None:
    """Refuse a table with more than ``limit`` bytes, rows, columns or cells."""
    if size > limit:
        raise PremovError(f"{path} has more than {limit:,} {unit}. Export a smaller table.")
