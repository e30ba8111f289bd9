"""Simulated people written in WAY-EEG-GAL's file layout, for tests and benchmarks."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.io import savemat

from premov.datasets.simulated import Simulated
from premov.datasets.way_eeg_gal import SIMULATED_MARK
from premov.storage import atomic_path
from premov.typed import require

FULL_SIZE = (34,) * 7 + (28,) * 2
_OTHER_BLOCKS = (("emg", 5, 4000), ("env", 2, 500), ("misc", 6, 500))  # channels and Hz
_COLUMNS = ("Part", "Run", "Lift", "StartTime", "LEDOn", "tHandStart", "tHandStop")
_KINEMATICS = [
    *(f"A{a}{n} - angle {a} sensor {n}" for a in "erz" for n in range(1, 5)),
    *(f"F{a.upper()}{n} - force {a} plate {n}" for a in "xyz" for n in (1, 2)),
    *(f"P{a}{n} - position {a} sensor {n}" for a in "xyz" for n in range(1, 5)),
    *(f"T{a.upper()}{n} - torque {a} plate {n}" for a in "xyz" for n in (1, 2)),
]


def write_way_eeg_gal(
    folder: Path, dataset: Simulated, lifts: Sequence[int] = FULL_SIZE, all_blocks: bool = False
) -> None:
    """A series for each number in ``lifts``, marked so that its results are labelled simulated.

    ``all_blocks`` adds ``emg``, ``env`` and ``misc`` blocks of noise, so that a benchmark pays for
    reading past them.
    """
    require(dataset.task == "grasp_lift", "data.task", dataset.task, "grasp_lift for this layout")
    for subject in dataset.chosen_subjects():
        person, rows = int(subject[1:]), []
        for series, n_lifts in enumerate(lifts, 1):
            recording = dataset.record(subject, series, n_lifts)
            assert recording.targets is not None
            kin = np.zeros((recording.raw.n_times, len(_KINEMATICS)))
            wrist = [i for i, name in enumerate(_KINEMATICS) if name[0] + name[2] == "P4"]
            kin[:, wrist] = recording.targets.values.T
            eeg = (1e7 * recording.raw.get_data().T).astype(np.float32)
            hs = {"name": SIMULATED_MARK, "participant": person, "series": series}
            hs |= {"eeg": _block(eeg, recording.raw.ch_names), "kin": _block(kin, _KINEMATICS)}
            for block, n_channels, sfreq in _OTHER_BLOCKS if all_blocks else ():
                sig = np.random.default_rng(0).random((len(eeg) * sfreq // 500, n_channels))
                hs[block] = _block(sig, [f"{block}{i + 1}" for i in range(n_channels)], sfreq)
            _save(folder / f"HS_P{person}_S{series}.mat", {"hs": hs})
            for trial in recording.trials:  # the files count samples from 1
                cue, duration = trial.start_s + 1 / 500 - 0.4, trial.stop_s - trial.start_s
                rows.append([person, series, trial.number, cue, 2, 2.4, 2.4 + duration])
        table = {"AllLifts": np.array(rows), "ColNames": np.array(_COLUMNS, object)}
        _save(folder / f"P{person}_AllLifts.mat", {"P": table})


def _block(sig: np.ndarray, names: Sequence[str], sfreq: int = 500) -> dict[str, object]:
    return {"sig": sig, "names": np.array(names, object), "samplingrate": sfreq}


def _save(path: Path, content: dict[str, object]) -> None:
    with atomic_path(path) as partial, partial.open("wb") as file:
        savemat(file, content)
