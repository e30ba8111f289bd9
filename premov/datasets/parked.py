"""Recordings whose EEG waits in a temporary file, so that a long session need not fit in memory."""

import contextlib
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mne.io import BaseRaw

from premov.recording import Recording

_IN_MEMORY = 100e6  # bytes of EEG that are not worth writing out


class _ParkedRaw(BaseRaw):
    """MNE's way to read on demand. The samples are stored exactly as they were."""

    def __init__(self, raw: BaseRaw, file: Path) -> None:
        np.save(file, raw.get_data(), allow_pickle=False)
        super().__init__(
            raw.info,
            first_samps=[raw.first_samp],
            last_samps=[raw.last_samp],
            filenames=[file],
            raw_extras=[{"first": raw.first_samp}],
            verbose="error",
        )
        self._annotations = raw.annotations  # set_annotations would shift and crop them again

    def _read_segment_file(
        self, data: np.ndarray, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        first = self._raw_extras[fi]["first"]
        stored = np.load(self.filenames[fi], mmap_mode="r")[:, start - first : stop - first]
        for row, channel in zip(data, np.arange(len(stored))[idx], strict=True):
            row[:] = stored[channel]  # all at once would make a further copy


@contextlib.contextmanager
def parked(recordings: Iterable[Recording]) -> Iterator[list[Recording]]:
    """The recordings, for reading only. If they are large, they are on a disk that has room."""
    with contextlib.ExitStack() as stack:
        kept, size, n_parked, folder = [], 0, 0, None
        for recording in recordings:
            kept.append(recording)
            size += 8 * len(recording.raw.ch_names) * int(recording.raw.n_times)
            del recording  # or it would stay in memory while the next is read
            with contextlib.suppress(OSError):
                while size > _IN_MEMORY and n_parked < len(kept):
                    folder = folder or stack.enter_context(tempfile.TemporaryDirectory())
                    raw = _ParkedRaw(kept[n_parked].raw, Path(folder, f"{n_parked}.npy"))
                    kept[n_parked] = replace(kept[n_parked], raw=raw)
                    n_parked += 1
        yield kept
