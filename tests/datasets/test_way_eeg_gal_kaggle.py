"""Kaggle's CSV files of WAY-EEG-GAL, which hold EEG and events but no hand position."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import premov
from premov import PremovError
from premov.cli.main import main

N = 3000
EEG = np.random.default_rng(0).integers(-40, 40, (N, 4))
HAND_START = (np.arange(N) % 1000 >= 850).astype(int)


@pytest.fixture(autouse=True)
def kaggle():
    Path("kaggle/train").mkdir(parents=True)
    ids = pd.Index([f"subj1_series1_{i}" for i in range(N)], name="id")
    eeg = pd.DataFrame(EEG, ids, ["C3", "Cz", "C4", "Pz"])
    eeg.to_csv("kaggle/train/subj1_series1_data.csv")
    events = pd.DataFrame({"HandStart": HAND_START, "LiftOff": np.roll(HAND_START, 300)}, ids)
    events.to_csv("kaggle/train/subj1_series1_events.csv")


@pytest.mark.parametrize("root", ["kaggle", "kaggle/train/subj1_series1_data.csv", "zipped"])
def test_the_dataset_says_where_to_get_the_hand_position(root):
    shutil.make_archive("zipped/train", "zip", "kaggle")
    with pytest.raises(PremovError, match=r"Kaggle.*no hand position.*premov fetch way_eeg_gal"):
        premov.open_dataset("way_eeg_gal", root=root).find_subjects()


@pytest.mark.parametrize("path", ["kaggle", "kaggle/train/subj1_series1_data.csv"])
def test_inspect_says_so_too_and_its_command_loads_the_eeg_and_events(path, capsys):
    assert main(["inspect", path]) == 0
    text = capsys.readouterr().out
    assert "no hand position" in text
    assert "premov fetch way_eeg_gal" in text
    assert "6.0 s at 500 Hz" in text
    assert "subj{subject}_series{run}_events.csv" in text
    assert "needs a change" not in text


def test_they_load_as_files_with_an_event_as_the_target():
    (recording,) = premov.open_dataset(
        "files",
        root="kaggle/train",
        pattern="subj{subject}_series{run}_data.csv",
        kinematics="subj{subject}_series{run}_events.csv",
        sfreq=500,
        ticks_per_s=500,
        eeg_unit="uV",
        targets=["HandStart"],
    ).load("1")
    np.testing.assert_allclose(1e6 * recording.raw.get_data("eeg"), EEG.T, atol=1e-4)
    np.testing.assert_allclose(recording.targets.values[0], HAND_START, atol=1e-6)
