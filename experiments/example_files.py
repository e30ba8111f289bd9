"""Simulated files as a lab would save them: python experiments/example_files.py FOLDER

It needs edfio, which the dev extra installs.
"""

import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd

import premov


def main(folder: Path) -> None:
    (recording,) = premov.open_dataset("simulated", n_runs=1, n_trials=60).load("S1")
    raw = recording.raw.crop(tmax=int(recording.raw.times[-1]), include_tmax=False)
    starts_s, stops_s = np.transpose([(t.start_s, t.stop_s) for t in recording.trials])
    raw.set_annotations(mne.Annotations(starts_s, stops_s - starts_s, "reach"))
    folder.mkdir(parents=True)
    raw.export(folder / "run1.edf", verbose="error")
    time_s = np.arange(0, raw.times[-1], 1 / 60)
    axes = zip(recording.targets.names, recording.targets.values[:, : raw.n_times], strict=True)
    hand = {f"{name}_cm": np.interp(time_s, raw.times, values) for name, values in axes}
    pd.DataFrame({"time_s": time_s, **hand}).round(4).to_csv(folder / "run1_hand.csv", index=False)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
