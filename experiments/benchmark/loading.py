"""From one person's files to z-scored delta-band trials, against a plain MNE script."""

from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np
from peer_study import load_lifts
from person import files, preprocessed, ratio, timed

from premov.preprocessing.cache import clear_cache


def run(folder: Path) -> Iterator[str]:
    mne.set_log_level("error")
    root = files(folder)

    def cold() -> None:
        clear_cache()
        preprocessed(folder)

    peer_s, trials = timed(lambda: load_lifts(root), 2)
    yield ratio("Loading and preprocessing, cold", "MNE", peer_s, timed(cold, 2)[0])
    cached_s, (_, windows) = timed(lambda: preprocessed(folder), 3)
    yield ratio("Loading and preprocessing, cached", "MNE", peer_s, cached_s)
    ours = [windows.signal[start + 25 :][:300, 7] for start, _ in windows.trials]
    r = np.corrcoef(np.hstack(ours), np.hstack([trial[7, :300] for trial in trials]))[0, 1]
    yield f"The two versions of C3 correlate at {r:.3f}"
