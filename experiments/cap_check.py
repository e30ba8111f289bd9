"""How often a device's decoder notices a wrong cap: python experiments/cap_check.py FOLDER

FOLDER holds a folder for each person, with three runs of PhysioNet's EEG Motor Movement/Imagery
Dataset. The check learns from two. The third is changed, and is judged from 15 s on.
"""

import sys
from collections import defaultdict
from pathlib import Path

import mne
import numpy as np
import torch

from premov.device.cap_monitor import CapMonitor, fit_cap

SFREQ = 100
FOURTEEN = [
    "Fp1",
    "Fp2",
    "F7",
    "F8",
    "Fz",
    "FC3",
    "FC4",
    "C3",
    "Cz",
    "C4",
    "CP3",
    "CP4",
    "Pz",
    "Oz",
]


def changes(eeg: np.ndarray, names: list[str]) -> dict[str, np.ndarray]:
    def swapped(a: str, b: str) -> np.ndarray:
        return eeg[[names.index({a: b, b: a}.get(name, name)) for name in names]]

    return {
        "nothing": eeg,
        "a tenth of the next channel mixed in": 0.9 * eeg + 0.1 * np.roll(eeg, 1, 0),
        "channels reversed": eeg[::-1].copy(),
        "C3 for C4": swapped("C3", "C4"),
        "C3 for CP3": swapped("C3", "CP3"),
        "half the gain": eeg / 2,
        "twice the gain": eeg * 2,
    }


def read(file: Path) -> mne.io.BaseRaw:
    raw = mne.io.read_raw_edf(file, preload=True, verbose="error")
    mne.datasets.eegbci.standardize(raw)
    return raw.resample(SFREQ, verbose="error")


if __name__ == "__main__":
    shares = defaultdict(list)
    for person in sorted({file.parent for file in Path(sys.argv[1]).rglob("*.edf")}):
        *training, new = map(read, sorted(person.glob("*.edf"))[-3:])
        for names in (FOURTEEN, new.ch_names):
            cap = fit_cap([raw.get_data(names) for raw in training], SFREQ)
            monitor = CapMonitor(cap, names, SFREQ)
            for change, eeg in changes(new.get_data(names, tmax=120), names).items():
                x = torch.tensor(eeg)
                fits = monitor(x, x, torch.ones(eeg.shape[1], dtype=torch.bool))
                shares[len(names), change].append(1 - float(fits[15 * SFREQ :].double().mean()))
    for (n_channels, change), each in sorted(shares.items(), key=lambda item: item[0][0]):
        print(
            f"{n_channels} channels, {change}: not valid {np.mean(each):.1%} of the time; over 5% "
            f"for {sum(s > 0.05 for s in each)} and over 95% for {sum(s > 0.95 for s in each)} of "
            f"{len(each)} people"
        )
