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

# The files hold no channel names. This montage is from a third party's report, and agrees with the
# authors' indices of Cz and C4.
CHANNELS = (
    *("Fp1", "Fp2", "F7", "F3", "Fz", "F4", "F8", "FC3", "FCz", "FC4", "T7", "C3", "Cz"),
    *("C4", "T8", "CP3", "CPz", "CP4", "P7", "P3", "Pz", "P4", "P8", "O1", "Oz", "O2"),
)
_RUN = re.compile(r"eeg_leap_([LR])\d+\.mat")


@dataclass(frozen=True, kw_only=True)
class Iackd(Dataset):
    """IACKD. ``root`` holds the authors' ``s<n>`` folders, or one subject's files.

    A participant with files for both hands counts as two subjects, such as ``s1_L`` and ``s1_R``.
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
        by_participant: dict[str, dict[str, list[Path]]] = {}  # and then by hand
        above = self.root.resolve().parts[-3:]  # root may be s7/preprocessed data/motion_execution
        files = sorted(find_files(self.root, "*.mat"), key=lambda file: natural_order(file.name))
        for file in files:
            below = file.relative_to(self.root).parts[:-1]
            match = _RUN.fullmatch(file.name)
            if not match or "imag" in "/".join(below).lower():
                continue
            folders = [name for name in (*above, *below) if re.fullmatch(r"[sS]\d+", name)]
            participant = folders[-1] if folders else "s1"
            runs = by_participant.setdefault(participant, {}).setdefault(match[1], [])
            if runs and runs[-1].name == file.name:
                raise PremovError(
                    f"{runs[-1]} and {file} are the same run of one subject. Keep one, or put "
                    "each subject in a folder s<n>."
                )
            runs.append(file)
        if not by_participant:
            raise PremovError(
                f"{self.root} holds no file like eeg_leap_L1.mat. Set data.root to IACKD's folder."
            )
        return {
            f"{participant}_{hand}" if len(by_hand) > 1 else participant: runs
            for participant, by_hand in by_participant.items()
            for hand, runs in by_hand.items()
        }


def read_run(path: Path, subject: str) -> list[Recording]:
    """Read one recording per stored trial, scored from t = 0 and labelled by reach direction."""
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
