"""Six minutes of real 64-channel EEG: S010 of PhysioNet's EEG Motor Movement/Imagery Dataset."""

import os
from pathlib import Path

from commands import Measured, Unavailable, python


def root(dataset: str = "eegmmidb_group") -> Path:
    found = Path(os.environ.get("PREMOV_TEST_DATA", ""), dataset).resolve()
    if not found.is_dir():
        raise Unavailable("set PREMOV_TEST_DATA to the data folder of docs/benchmarks.md.")
    return found


def keys(*more: str) -> list[str]:
    return [
        *("data=files", f"data.root='{root()}'", "data.subjects=S010", "preprocess=causal"),
        *("data.targets=[active,side]", "data.kinematics='{stem}_cues.csv'"),
        *("preprocess.ica=none", "preprocess.target_lowpass_hz=null", *more),
    ]


def against_script(folder: Path, model: str, peer: str, own: Measured) -> str:
    script = Path(__file__).with_name("peer_script.py")
    theirs = python(folder, str(script), model, str(root() / "S010"))
    times = f"{own.seconds:.1f} s; {peer}: {theirs.seconds:.1f} s"
    scores = f"{own.test_r()[model]:.3f} against {theirs.printed}"
    return f"{model} on real EEG: {times}; {theirs.seconds / own.seconds:.1f} x; test r {scores}"
