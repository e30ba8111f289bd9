"""Simulated people written in WAY-EEG-GAL's file layout, for tests and benchmarks."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.io import savemat

from premov.datasets.simulated import Simulated
from premov.datasets.way_eeg_gal import SIMULATED_MARK
from premov.storage import atomic_path

FULL_SIZE = (34,) * 7 + (28,) * 2
_COLUMNS = ("Part", "Run", "Lift", "StartTime", "LEDOn", "tHandStart", "tHandStop")
_KINEMATICS = [
    *(f"A{a}{n} - angle {a} sensor {n}" for a in "erz" for n in range(1, 5)),
    *(f"F{a.upper()}{n} - force {a} plate {n}" for a in "xyz" for n in (1, 2)),
    *(f"P{a}{n} - position {a} sensor {n}" for a in "xyz" for n in range(1, 5)),
    *(f"T{a.upper()}{n} - torque {a} plate {n}" for a in "xyz" for n in (1, 2)),
]


def write_way_eeg_gal(folder: Path, dataset: Simulated, lifts: Sequence[int] = FULL_SIZE) -> None:
    """A series for each number in ``lifts``, marked so that its results are labelled simulated."""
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
            for block, sig, names in (
                ("eeg", eeg, recording.raw.ch_names),
                ("kin", kin, _KINEMATICS),
            ):
                hs[block] = {"sig": sig, "names": np.array(names, object), "samplingrate": 500}
            _save(folder / f"HS_P{person}_S{series}.mat", {"hs": hs})
            for trial in recording.trials:  # the files count samples from 1
                cue, duration = trial.start_s + 1 / 500 - 0.4, trial.stop_s - trial.start_s
                rows.append([person, series, trial.number, cue, 2, 2.4, 2.4 + duration])
        table = {"AllLifts": np.array(rows), "ColNames": np.array(_COLUMNS, object)}
        _save(folder / f"P{person}_AllLifts.mat", {"P": table})


def _save(path: Path, content: dict[str, object]) -> None:
    with atomic_path(path) as partial, partial.open("wb") as file:
        savemat(file, content)
