import numpy as np
import pytest
from pymatreader import read_mat
from scipy.io import savemat

from premov.datasets.iackd import Iackd
from premov.errors import PremovError


def write(path, step_ms=10, n_channels=26):
    path.parent.mkdir(parents=True, exist_ok=True)
    trial = {"EEG": np.ones((n_channels, 50)), "t_ms": -200 + step_ms * np.arange(50)}
    savemat(path, {"OUT": trial | {f"{axis}_mm": -np.arange(50.0) for axis in "xyz"}})


def test_real_trials_keep_their_clock_units_and_the_hands_direction(real_data):
    recordings = Iackd(root=real_data / "iackd").load("s1")
    assert len({r.name for r in recordings}) == 180
    assert [r.run for r in recordings[::60]] == ["L1", "L2", "L3"]
    stored = read_mat(real_data / "iackd/eeg_leap_L1.mat")["OUT"]
    for i, recording in enumerate(recordings[:60]):
        np.testing.assert_allclose(recording.raw.get_data(), stored["EEG"][i] * 1e-6, rtol=1e-6)
        np.testing.assert_array_equal(recording.targets.values[0], stored["x_mm"][i])
        assert recording.start_s == stored["t_ms"][i][0] / 1000
        (trial,) = recording.trials
        follows_ball = trial.label in stored["move_direct"][i]
        assert follows_ball == ("yellow" not in stored["ball_color"][i])
        assert trial.start_s == 0


def test_each_hand_of_a_participant_is_a_subject(tmp_path):
    for participant, run in (("s10", "R1"), ("s2", "L1"), ("s2", "R1")):
        write(tmp_path / participant / f"preprocessed data/motion_execution/eeg_leap_{run}.mat")
    write(tmp_path / "s10/preprocessed data/Motor_Imagery/eeg_leap_R1.mat")
    assert Iackd(root=tmp_path).find_subjects() == ["s2_L", "s2_R", "s10"]
    inner = Iackd(root=tmp_path / "s10/preprocessed data/motion_execution")
    assert inner.find_subjects() == ["s10"]
    (trial,) = inner.load("s10")[0].trials
    assert (trial.label, trial.stop_s) == ("left", 0.3)


@pytest.mark.parametrize("fault", [{"step_ms": 4}, {"n_channels": 32}])
def test_another_sampling_rate_or_montage_is_refused(tmp_path, fault):
    write(tmp_path / "eeg_leap_L1.mat", **fault)
    with pytest.raises(PremovError, match="26 channels at 100 Hz"):
        Iackd(root=tmp_path).load("s1")


def test_a_truncated_real_file_is_refused(tmp_path, real_data):
    content = (real_data / "iackd/eeg_leap_L1.mat").read_bytes()
    (tmp_path / "eeg_leap_L1.mat").write_bytes(content[: len(content) // 2])
    with pytest.raises(PremovError, match=r"eeg_leap_L1\.mat is cut short"):
        Iackd(root=tmp_path).load("s1")
