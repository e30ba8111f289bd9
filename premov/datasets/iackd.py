"""The Intention-Action Conflict EEG-Hand Kinematics Dataset (github.com/Boketto1/IACKD)."""

import re
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from premov.datasets.base import Dataset
from premov.errors import PremovError
from premov.readers.folders import find_files, natural_order
from premov.readers.matlab import read_struct
from premov.recording import Recording, Targets, Trial

# The files hold no names. These are a third party's report, and agree with the authors' Cz and C4.
CHANNELS = (
    *("Fp1", "Fp2", "F7", "F3", "Fz", "F4", "F8", "FC3", "FCz", "FC4", "T7", "C3", "Cz"),
    *("C4", "T8", "CP3", "CPz", "CP4", "P7", "P3", "Pz", "P4", "P8", "O1", "Oz", "O2"),
)
_RUN = re.compile(r"eeg_leap_([LR])\d+\.mat")


@dataclass(frozen=True, kw_only=True)
class Iackd(Dataset):
    """``root`` holds the authors' ``s<n>`` folders, or one person's files.

    A person with files for both hands is two subjects, like ``s1_L`` and ``s1_R``.
    """

    name = "iackd"
    root: Path

    def find_subjects(self) -> list[str]:
        return sorted(self._files_by_subject(), key=natural_order)

    def files(self, subject: str) -> list[Path]:
        return self._files_by_subject()[subject]

    def load(self, subject: str) -> list[Recording]:
        return [trial for file in self.files(subject) for trial in read_run(file, subject)]

    def _files_by_subject(self) -> dict[str, list[Path]]:
        hands: dict[str, dict[str, list[Path]]] = {}
        above = self.root.resolve().parts[-3:]  # root may be s7/preprocessed data/motion_execution
        for file in sorted(find_files(self.root, "*.mat"), key=lambda f: natural_order(f.name)):
            below = file.relative_to(self.root).parts[:-1]
            run = _RUN.fullmatch(file.name)
            if not run or "imag" in "/".join(below).lower():
                continue
            people = [name for name in (*above, *below) if re.fullmatch(r"[sS]\d+", name)]
            person, hand = people[-1] if people else "s1", run[1]
            runs = hands.setdefault(person, {}).setdefault(hand, [])
            if runs and runs[-1].name == file.name:
                raise PremovError(
                    f"{runs[-1]} and {file} are the same run of one person. Keep one, or put "
                    "each person in a folder s<n>."
                )
            runs.append(file)
        if not hands:
            raise PremovError(
                f"{self.root} holds no file like eeg_leap_L1.mat. Set data.root to IACKD's folder."
            )
        return {
            f"{person}_{hand}" if len(found) > 1 else person: files
            for person, found in hands.items()
            for hand, files in found.items()
        }


def read_run(path: Path, subject: str) -> list[Recording]:
    """A recording for each stored trial, scored from t = 0, labelled by where the hand went."""
    run, recordings = path.stem.removeprefix("eeg_leap_"), []
    info = mne.create_info(list(CHANNELS), 100, "eeg")
    with read_struct(path, "OUT", "IACKD") as out:
        fields = [out[key] for key in ("EEG", "t_ms", "x_mm", "y_mm", "z_mm")]
        if np.ndim(fields[0][0]) == 1:  # a file with a single trial
            fields = [[values] for values in fields]
        for number, (eeg, t_ms, *position) in enumerate(zip(*fields, strict=True), 1):
            jitter_ms = np.ptp(t_ms - 10 * np.arange(len(t_ms)))  # the times are rounded to 1 ms
            if np.shape(eeg) != (len(CHANNELS), len(t_ms)) or not jitter_ms < 3:
                raise ValueError(f"trial {number} is not {len(CHANNELS)} channels at 100 Hz")
            x = position[0][np.isfinite(position[0])]
            label = None
            if len(x) >= 2:
                label = "right" if x[-1] > x[0] else "left"
            recordings.append(
                Recording(
                    mne.io.RawArray(1e-6 * eeg.astype(float), info, verbose="error"),
                    subject=subject,
                    run=run,
                    name=f"{run}_{number}",
                    targets=Targets(np.array(position, float), ("x", "y", "z"), ("mm",) * 3),
                    trials=(Trial(number, 0.0, float(t_ms[0] + 10 * len(t_ms)) / 1000, label),),
                    start_s=float(t_ms[0]) / 1000,
                )
            )
    return recordings
