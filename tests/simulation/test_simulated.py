from dataclasses import replace

import numpy as np
import pytest
from scipy import signal, stats

from premov.datasets.simulated import Simulated
from premov.errors import PremovError
from premov.simulation.head import Head
from premov.simulation.tasks import TASKS


def run(subject="S1", **options):
    return Simulated(**{"n_runs": 1, "n_trials": 2} | options).load(subject)[0]


@pytest.mark.parametrize(
    ("task", "n_eeg", "n_eog", "sfreq"),
    [
        ("grasp_lift", 32, 0, 500),
        ("centre_out", 58, 2, 1000),
        ("pouring", 32, 2, 1000),
        ("joystick", 31, 0, 512),
        ("fast_slow_rest", 9, 0, 512),
    ],
)
def test_each_task_has_its_papers_montage_and_sampling_rate(task, n_eeg, n_eog, sfreq):
    recording = run(task=task)
    assert recording.raw.get_channel_types() == ["eeg"] * n_eeg + ["eog"] * n_eog
    assert recording.sfreq == sfreq and recording.simulated
    assert 5e-6 < np.median(stats.iqr(recording.raw.get_data(), axis=1)) < 50e-6


def test_seed_and_subject_alone_decide_the_data():
    first = run().raw.get_data(stop=500)
    np.testing.assert_array_equal(run(n_subjects=1, n_runs=2).raw.get_data(stop=500), first)
    for other in (run(seed=1), run("S2")):
        assert not np.array_equal(other.raw.get_data(stop=500), first)


@pytest.mark.parametrize("task", TASKS)
def test_at_strength_zero_the_eeg_is_the_same_whatever_the_hand_does(task):
    head = Head(TASKS[task], np.random.default_rng(0))
    paths = np.random.default_rng(1).normal(size=(2, 3, 4000)).cumsum(2) / 50
    for strength in (0, 1):
        first, second = (head.record(path, strength, np.random.default_rng(2)) for path in paths)
        assert np.array_equal(first, second) == (strength == 0)


def test_the_motor_potential_is_a_few_microvolts_and_leads_the_hand():
    recording, silent = (run(task="centre_out", n_trials=8, strength=s) for s in (1, 0))
    planted = (recording.raw.get_data("C3") - silent.raw.get_data("C3"))[0]
    assert 1e-6 < planted.std() < 10e-6

    def unexplained(lead):  # by position and velocity, this many samples later
        path = recording.targets.values[:, 300 + lead : -300 + lead : 10]
        inputs = np.vstack([path, np.gradient(path, axis=1)]).T
        return np.linalg.lstsq(inputs, planted[300:-300:10])[1][0]

    assert unexplained(120) < unexplained(-120)


def test_joystick_labels_go_round_the_circle_after_two_seconds_of_rest():
    recording = run(task="joystick", n_trials=8)
    x, y = recording.targets.values
    position = x + 1j * y
    assert sorted(trial.label for trial in recording.trials) == list("12345678")
    for trial in recording.trials:
        start, stop = round(trial.start_s * 512), round(trial.stop_s * 512)
        expected = np.exp(1j * np.radians(45) * (int(trial.label) - 1))
        assert abs(np.angle(position[start:stop].mean() / expected)) < np.radians(15)
        assert abs(position[start - 1024 : start]).max() < 0.1


def test_mu_power_falls_with_speed_in_epochs_that_come_in_blocks():
    power, blocks = {"fast": [], "slow": [], "rest": []}, set()
    for recording in Simulated(task="fast_slow_rest", n_runs=4).load("S1"):
        for trial in recording.trials:
            assert (trial.stop_s - trial.start_s) * 512 == pytest.approx(2000)
            start = round(trial.start_s * 512)
            epoch = recording.raw.get_data("C3", start, start + 2000)[0]
            power[trial.label].append(signal.welch(epoch, 512, nperseg=512)[1][8:14].sum())
            blocks.add((recording.run, trial.block))
    assert np.mean(power["fast"]) < np.mean(power["slow"]) < np.mean(power["rest"])
    assert len(power["fast"]) > len(power["slow"]) > len(power["rest"])
    assert len(blocks) == 4 * 4


@pytest.mark.parametrize(
    ("key", "value"), [("strength", -1), ("strength", np.inf), ("n_trials", 0), ("seed", -1)]
)
def test_a_setting_out_of_range_is_refused(key, value):
    with pytest.raises(PremovError, match=f"data.{key}"):
        replace(Simulated(), **{key: value})
