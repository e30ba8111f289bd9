"""Recordings whose EEG waits in a temporary file, so that a long session need not fit in memory."""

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

_IN_MEMORY = 100e6  # bytes of EEG that are not worth writing out


class Parking:
    """One subject's file. It has no name, so it goes with its last reader, even after a kill."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._is_full = False

    def __deepcopy__(self, memo: object) -> Self:
        """Copies of a Raw share the file."""
        return self

    def make_room(self, recordings: list[Recording]) -> None:
        """If the recordings are large, put in their places ones that are for reading only."""
        size = sum(8 * len(one.raw.ch_names) * int(one.raw.n_times) for one in recordings)
        if size <= _IN_MEMORY or self._is_full:
            return
        try:
            for i, recording in enumerate(recordings):
                if not isinstance(recording.raw, _ParkedRaw):
                    recordings[i] = replace(recording, raw=_ParkedRaw(recording.raw, self))
        except OSError as error:
            self._is_full = True
            log.warning(
                "The raw EEG stays in memory, because the temporary folder cannot take it (%s). If "
                "memory runs short, set the environment variable TMPDIR to a folder with room.",
                error,
            )

    def write(self, data: np.ndarray) -> int:
        """Returns the offset in bytes."""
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


class _ParkedRaw(BaseRaw):
    """MNE's way to read on demand. The samples are stored exactly as they were."""

    def __init__(self, raw: BaseRaw, parking: Parking) -> None:
        data = raw.get_data()
        place = {"offset": parking.write(data), "shape": data.shape, "first": raw.first_samp}
        super().__init__(
            raw.info,
            first_samps=[raw.first_samp],
            last_samps=[raw.last_samp],
            raw_extras=[{"parking": parking, **place}],
            verbose="error",
        )
        self._annotations = raw.annotations  # set_annotations would shift and crop them again

    def _read_segment_file(
        self, data: np.ndarray, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        place = self._raw_extras[fi]
        whole, first = place["parking"].read(place["offset"], place["shape"]), place["first"]
        for row, channel in zip(data, np.arange(len(whole))[idx], strict=True):
            row[:] = whole[channel, start - first : stop - first]  # all at once would be a copy


def parked(recordings: Iterable[Recording]) -> list[Recording]:
    """Each recording is parked before the next is made."""
    kept, parking = [], Parking()
    for recording in recordings:
        kept.append(recording)
        del recording  # or it would stay in memory while the next is read
        parking.make_room(kept)
    return kept
