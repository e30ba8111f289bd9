"""The tutorial's simulated files, as a lab would save them.

    python experiments/example_files.py FOLDER

It needs edfio, which the dev extra installs.
"""

import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd

import premov

TRACKER_HZ = 60
STRENGTH = 4  # a clear signal, so that a newcomer sees what success looks like


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    recordings = premov.open_dataset("simulated", strength=STRENGTH).load("S1")
    for run, recording in enumerate(recordings, start=1):
        raw = recording.raw.crop(tmax=int(recording.raw.times[-1]), include_tmax=False)
        starts_s, stops_s = np.transpose([(t.start_s, t.stop_s) for t in recording.trials])
        raw.set_annotations(mne.Annotations(starts_s, stops_s - starts_s, "reach"))
        raw.export(folder / f"run{run}.edf", verbose="error")
        time_s = np.arange(0, raw.times[-1], 1 / TRACKER_HZ)
        axes = zip(recording.targets.names, recording.targets.values[:, : raw.n_times], strict=True)
        hand = {f"{name}_cm": np.interp(time_s, raw.times, values) for name, values in axes}
        table = pd.DataFrame({"time_s": time_s, **hand}).round(4)
        table.to_csv(folder / f"run{run}_hand.csv", index=False)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
