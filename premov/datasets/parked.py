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
        data[:] = np.load(self.filenames[fi], mmap_mode="r")[idx, start - first : stop - first]


@contextlib.contextmanager
def parked(recordings: Iterable[Recording]) -> Iterator[list[Recording]]:
    """The recordings, for reading only. All but the first few are on disk, if it has room."""
    with contextlib.ExitStack() as stack:
        kept, size, folder = [], 0, None
        for i, recording in enumerate(recordings):
            size += 8 * len(recording.raw.ch_names) * int(recording.raw.n_times)
            if size > _IN_MEMORY:
                with contextlib.suppress(OSError):
                    folder = folder or stack.enter_context(tempfile.TemporaryDirectory())
                    raw = _ParkedRaw(recording.raw, Path(folder, f"{i}.npy"))
                    recording = replace(recording, raw=raw)
            kept.append(recording)
        yield kept
