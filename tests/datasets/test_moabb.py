import mne
import numpy as np
import pytest

import premov


@pytest.mark.filterwarnings("ignore")
def test_moabb_events_become_classes(monkeypatch, tmp_path):
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))
    dataset = premov.open_dataset("moabb", dataset="FakeDataset", classes=["fake1", "fake2"])
    trials = [trial for recording in dataset.load("1") for trial in recording.trials]
    assert {trial.label for trial in trials} == {"fake1", "fake2"}


def fake_run(scale):
    """C3 in volts, and x at 12.5 after MOABB has multiplied it by ``scale``."""
    info = mne.create_info(["C3", "x"], 100, ["eeg", "misc"])
    values = [1e-5 * np.sin(np.arange(300)), np.full(300, 12.5 * scale)]
    return {"0": mne.io.RawArray(values, info, verbose="error")}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "run"), [("Ofner2017", "0execution_0"), ("BNCI2025_001", "0_0")])
def test_only_true_movements_come_out_and_at_their_own_size(name, run, monkeypatch, tmp_path):
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))
    from moabb import datasets

    def get_data(dataset, subjects):
        sessions = [run.removesuffix("_0")]
        if getattr(dataset, "imagined", False):
            sessions.append("1imagination")
        return {1: {session: fake_run(1e-6) for session in sessions}}

    monkeypatch.setattr(getattr(datasets, name), "get_data", get_data)
    (recording,) = premov.open_dataset("moabb", dataset=name, targets=["x"]).load("1")
    assert recording.name == run
    np.testing.assert_allclose(recording.targets.values, 12.5)


@pytest.mark.filterwarnings("ignore")
def test_a_run_is_cut_at_the_boundary_that_moabb_erases(monkeypatch, tmp_path):
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))
    from moabb.datasets import FakeDataset

    run = fake_run(1)
    run["0"].set_annotations(mne.Annotations([0.2, 1.495], [0, 30], ["fake1", "boundary"]))
    monkeypatch.setattr(FakeDataset, "_get_single_subject_data", lambda *_: {"0": run})
    recordings = premov.open_dataset("moabb", dataset="FakeDataset", targets=["x"]).load("1")
    assert [(part.start_s, part.raw.n_times) for part in recordings] == [(0, 150), (1.5, 150)]
