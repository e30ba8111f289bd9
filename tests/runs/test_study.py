from pathlib import Path

import pytest
from optuna.trial import TrialState

from premov.runs.study import SharedStudy, Space
from premov.storage.locks import locked


@pytest.mark.parametrize("reading", range(1, 6))
def test_another_workers_trial_counts_once_whenever_it_ends(reading, monkeypatch):
    space = Space({"model": {"alpha": {"low": 0.0, "high": 1.0}}})
    mine, other = (SharedStudy(Path("study.log"), "S1", space, 0, prune=False) for _ in range(2))
    theirs, read, readings = other._ask(n_taken=0), mine._trials, []

    def read_and_let_it_end(*states):
        found = read(*states)
        readings.append(states)
        if len(readings) == reading:
            other.study.tell(theirs, 0.5)
        return found

    monkeypatch.setattr(mine, "_trials", read_and_let_it_end)
    with locked(other._trial_lock(theirs.number)):
        mine.work(lambda trial: 0.1, n_trials=4, wait=False)
    ended = mine.study.get_trials(states=[TrialState.COMPLETE])
    assert len({trial.params["model.alpha"] for trial in ended}) == len(ended) == 4
