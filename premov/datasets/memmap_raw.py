"""Recordings whose EEG is kept in a temporary file, so that a session need not fit in memory."""

import logging
import tempfile
import weakref
from collections.abc import Iterable
from dataclasses import replace
from typing import IO, Any, Self

import numpy as np
from mne.io import BaseRaw

from premov.recording import Recording

log = logging.getLogger("premov")

_MAX_IN_MEMORY_BYTES = 100e6  # up to this much EEG is not worth writing to disk


class RawSpool:
    """One subject's temporary file. It is unlinked, so even a killed process leaves nothing."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._is_full = False

    def __deepcopy__(self, memo: object) -> Self:
        """Share the file between copies of a Raw."""
        return self

    def spill(self, recordings: list[Recording]) -> None:
        """Replace the recordings in place by read-only, disk-backed ones, if they are large."""
        n_bytes = sum(
            8 * len(recording.raw.ch_names) * int(recording.raw.n_times) for recording in recordings
        )
        if n_bytes <= _MAX_IN_MEMORY_BYTES or self._is_full:
            return
        try:
            for index, recording in enumerate(recordings):
                if not isinstance(recording.raw, _MemmapRaw):
                    recordings[index] = replace(recording, raw=_MemmapRaw(recording.raw, self))
        except OSError as error:
            self._is_full = True
            log.warning(
                "The raw EEG stays in memory, because the temporary folder cannot take it (%s). If "
                "memory runs short, set the environment variable TMPDIR to a folder with room.",
                error,
            )

    def write(self, data: np.ndarray) -> int:
        """Append ``data`` as float64, and return its offset in bytes."""
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        offset = self._file.seek(0, 2)
        try:
            data.astype(np.float64, copy=False).tofile(self._file)
        except OSError:
            self._file.truncate(offset)
            raise
        return offset

    def read(self, offset: int, shape: tuple[int, int]) -> np.ndarray:
        assert self._file is not None
        return np.memmap(self._file, np.float64, "r", offset, shape)


class _MemmapRaw(BaseRaw):
    """A Raw that is not preloaded, and reads its samples, unchanged, from a `RawSpool`."""

    def __init__(self, raw: BaseRaw, spool: RawSpool) -> None:
        data = raw.get_data()
        offset = spool.write(data)
        extras = {"spool": spool, "offset": offset, "shape": data.shape, "first": raw.first_samp}
        super().__init__(
            raw.info,
            first_samps=[raw.first_samp],
            last_samps=[raw.last_samp],
            raw_extras=[extras],
            verbose="error",
        )
        self._annotations = raw.annotations  # set_annotations would shift and crop them again

    def _read_segment_file(
        self, data: np.ndarray, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        extras = self._raw_extras[fi]
        stored = extras["spool"].read(extras["offset"], extras["shape"])
        first = extras["first"]
        for row, channel in zip(data, np.arange(len(stored))[idx], strict=True):
            row[:] = stored[channel, start - first : stop - first]  # fancy indexing would copy


def memmap_recordings(recordings: Iterable[Recording]) -> list[Recording]:
    """Collect the recordings, moving each to disk before the next is created."""
    kept, spool = [], RawSpool()
    for recording in recordings:
        kept.append(recording)
        del recording  # or it would stay in memory while the next is read
        spool.spill(kept)
    return kept
