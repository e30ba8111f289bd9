import pytest

import premov


@pytest.mark.filterwarnings("ignore")
def test_moabb_events_become_classes(monkeypatch, tmp_path):
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))
    dataset = premov.open_dataset("moabb", dataset="FakeDataset", classes=["fake1", "fake2"])
    trials = [trial for recording in dataset.load("1") for trial in recording.trials]
    assert {trial.label for trial in trials} == {"fake1", "fake2"}
