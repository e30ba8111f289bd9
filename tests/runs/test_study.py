import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from optuna.trial import TrialState

from premov import PremovError
from premov.runs.study import SharedStudy, Space
from premov.storage.locks import locked


@pytest.mark.parametrize("reading", range(1, 6))
def test_another_workers_trial_counts_once_whenever_it_ends(reading, monkeypatch):
    space = Space({"model": {"alpha": {"low": 0.0, "high": 1.0}}})
    worker, other = (SharedStudy(Path("study.log"), "S1", space, 0, prune=False) for _ in range(2))
    running, read, readings = other._ask(n_taken=0), worker._trials, []

    def read_and_let_it_end(*states):
        trials = read(*states)
        readings.append(states)
        if len(readings) == reading:
            other.study.tell(running, 0.5)
        return trials

    monkeypatch.setattr(worker, "_trials", read_and_let_it_end)
    with locked(other._trial_lock(running.number)):
        worker.work(lambda trial: 0.1, n_trials=4, wait=False)
    ended = worker.study.get_trials(states=[TrialState.COMPLETE])
    assert len({trial.params["model.alpha"] for trial in ended}) == len(ended) == 4


def searched(folder, journal="", n_trials=3):
    """Resume a study from this ``journal``, and return its trials."""
    space = Space({"model": {name: {"low": 0.0, "high": 1.0} for name in "ab"}})
    Path(folder).mkdir()
    Path(folder, "study.log").write_text(journal)
    shared = SharedStudy(Path(folder, "study.log"), "S1", space, 0, prune=False)
    shared.work(lambda trial: sum(trial.params.values()), n_trials, wait=True)
    return shared.study.trials


def completed(trials):
    return [trial.params for trial in trials if trial.state == TrialState.COMPLETE]


def lines(folder):
    return Path(folder, "study.log").read_text().splitlines(keepends=True)


def test_a_kill_after_any_line_of_the_journal_loses_no_row_and_changes_no_trial():
    expected = completed(searched("whole", n_trials=12))  # the first ten are drawn at random
    searched("once", "".join(lines("whole")[:-1]), n_trials=12)
    journal = lines("once")  # so the kill also comes while a killed trial is being queued again
    for n_lost in range(1, 10):
        trials = searched(f"lost_{n_lost}", "".join(journal[:-n_lost]), n_trials=12)
        assert completed(trials) == expected
        assert all(trial.params in expected and trial.state.is_finished() for trial in trials)


def test_a_trial_that_an_earlier_premov_left_half_sampled_is_sampled_again():
    expected = completed(searched("whole"))
    older = SharedStudy(Path("study.log"), "S1", Space({}), 0, prune=False)
    older.study.ask().suggest_float("model.a", 0.0, 1.0)
    assert completed(searched("resumed", "".join(lines(".")))) == expected


def test_two_workers_do_not_train_the_same_settings_at_once():
    space, events = Space({"model": {"width": {"choices": [1]}}}), []

    def objective(trial):
        events.append("start")
        time.sleep(0.1)
        events.append("end")
        return 0.0

    workers = [SharedStudy(Path("study.log"), "S1", space, 0, prune=False) for _ in range(2)]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda worker: worker.work(objective, n_trials=2, wait=True), workers))
    assert events == ["start", "end"] * 2


def test_a_journal_that_is_nested_too_deeply_is_refused():
    Path("study.log").write_text("[" * 100_000 + "\n")
    with pytest.raises(PremovError, match=r"study\.log is nested too deeply"):
        SharedStudy(Path("study.log"), "S1", Space({}), 0, prune=False)


def test_a_range_that_is_not_finite_is_refused():
    with pytest.raises(PremovError, match=r"search\.model\.alpha"):
        Space({"model": {"alpha": {"low": 0.0, "high": float("inf")}}})
