"""From one person's files to z-scored delta-band trials, against a plain MNE script."""

from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np
from person import files, preprocessed, ratio, timed
from scipy.io import loadmat

import premov
from premov.preprocessing.cache import clear_cache


def mne_script(root: Path) -> list[np.ndarray]:
    """Each lift's [channels + 3, samples]. ICA gets premov's solver and as many samples."""
    lifts = loadmat(root / "P1_AllLifts.mat", simplify_cells=True)["P"]["AllLifts"]
    raws, wrists = [], []
    for file in sorted(root.glob("HS_P1_S*.mat")):
        hs = loadmat(file, simplify_cells=True)["hs"]
        info = mne.create_info(list(hs["eeg"]["names"]), 500, "eeg")
        raw = mne.io.RawArray(1e-7 * hs["eeg"]["sig"].T, info).filter(0.1, 40)
        raws.append(raw.set_eeg_reference("average").resample(100, method="polyphase"))
        wrists.append(mne.filter.filter_data(hs["kin"]["sig"][:, [21, 25, 29]].T, 500, None, 2))
    joined = mne.concatenate_raws([raw.copy() for raw in raws[:8]]).filter(1, None)
    options = {"extended": True, "ortho": True, "tol": 1e-3}
    ica = mne.preprocessing.ICA(31, method="picard", fit_params=options, max_iter=100, rng=0)
    ica.fit(joined, decim=joined.n_times // 30_000)
    ica.exclude = ica.find_bads_eog(joined, ch_name=["Fp1", "F8"])[0]
    channels, trials = list(premov.configure().preprocess.channels), []
    for series, (raw, wrist) in enumerate(zip(raws, wrists, strict=True), 1):
        eeg = ica.apply(raw).pick(channels).filter(0.5, 3).get_data()
        for _, _, _, cue, led, start, stop in lifts[lifts[:, 1] == series]:
            rows = slice(round(100 * (cue + start - led)), round(100 * (cue + stop - led)))
            trials.append(np.vstack([eeg[:, rows], wrist[:, ::5][:, rows]]))
    learning = np.hstack(trials[:264])
    mean, std = learning.mean(1, keepdims=True), learning.std(1, keepdims=True)
    return [(trial - mean) / std for trial in trials]


def run(folder: Path) -> Iterator[str]:
    mne.set_log_level("error")
    root = files(folder)

    def cold() -> None:
        clear_cache()
        preprocessed(folder)

    peer_s, trials = timed(lambda: mne_script(root), 2)
    yield ratio("Loading and preprocessing, cold", "MNE", peer_s, timed(cold, 2)[0])
    cached_s, (_, windows) = timed(lambda: preprocessed(folder), 3)
    yield ratio("Loading and preprocessing, cached", "MNE", peer_s, cached_s)
    ours = [windows.signal[start + 25 :][:300, 7] for start, _ in windows.trials]
    r = np.corrcoef(np.hstack(ours), np.hstack([trial[7, :300] for trial in trials]))[0, 1]
    yield f"The two versions of C3 correlate at {r:.3f}"
