import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest
from optuna.trial import TrialState

from premov import PremovError
from premov.config.tuning import Tuning
from premov.search.study import SharedStudy, Space
from premov.search.study_storage import journal
from premov.storage.locks import locked


def study(space, folder=".", **keys):
    Path(folder, ".locks").mkdir(parents=True, exist_ok=True)
    defaults = {"n_trials": 3, "prune": True, "scope": "subject", "sampler": "tpe"}
    tuning = Tuning.from_plain(dict.fromkeys(["metric", "timeout_min", "pruner"]) | defaults | keys)
    return SharedStudy(journal(Path(folder)), "S1", space, tuning, {"seed": 0})


@pytest.mark.parametrize("reading", range(1, 6))
def test_another_workers_trial_counts_once_whenever_it_ends(reading, monkeypatch):
    space = Space({"model": {"alpha": {"low": 0.0, "high": 1.0}}})
    worker, other = (study(space, n_trials=4) for _ in range(2))
    running, read, readings = other._ask(n_taken=0), worker._trials, []

    def read_and_let_it_end(*states):
        trials = read(*states)
        readings.append(states)
        if len(readings) == reading:
            other.study.tell(running, 0.5)
        return trials

    monkeypatch.setattr(worker, "_trials", read_and_let_it_end)
    with locked(other._trial_lock(running.number)):
        worker.work(lambda trial: 0.1, wait=False)
    ended = worker.study.get_trials(states=[TrialState.COMPLETE])
    assert len({trial.params["model.alpha"] for trial in ended}) == len(ended) == 4


def searched(folder, journal="", n_trials=3):
    """Resume a study from this ``journal``, and return its trials."""
    space = Space({"model": {name: {"low": 0.0, "high": 1.0} for name in "ab"}})
    Path(folder).mkdir()
    Path(folder, "study.log").write_text(journal)
    shared = study(space, folder, n_trials=n_trials)
    shared.work(lambda trial: sum(trial.params.values()), wait=True)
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
    older = study(Space({}))
    older.study.ask().suggest_float("model.a", 0.0, 1.0)
    assert completed(searched("resumed", "".join(lines(".")))) == expected


def test_two_workers_do_not_train_the_same_settings_at_once():
    space, events = Space({"model": {"width": {"choices": [1]}}}), []

    def objective(trial):
        events.append("start")
        time.sleep(0.1)
        events.append("end")
        return 0.0

    workers = [study(space, n_trials=2) for _ in range(2)]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda worker: worker.work(objective, wait=True), workers))
    assert events == ["start", "end"] * 2


def test_a_journal_that_is_nested_too_deeply_is_refused():
    Path("study.log").write_text("[" * 100_000 + "\n")
    with pytest.raises(PremovError, match=r"study\.log is nested too deeply"):
        study(Space({}))


def test_a_range_that_is_not_finite_is_refused():
    with pytest.raises(PremovError, match=r"search\.model\.alpha"):
        Space({"model": {"alpha": {"low": 0.0, "high": float("inf")}}})


@pytest.mark.parametrize(
    "keys",
    [
        {"sampler": "random", "pruner": "hyperband"},
        {"sampler": "grid", "pruner": "median"},
        {"sampler": {"_target_": "optuna.samplers.QMCSampler"}, "pruner": "hyperband"},
    ],
)
def test_any_sampler_and_pruner_end_alike_after_a_kill(keys):
    space = Space({"model": {name: {"low": 0.0, "high": 1.0, "step": 0.125} for name in "ab"}})

    def search(folder, kills):
        def objective(trial):
            for step in range(9):
                if (trial.position, step) in kills:
                    kills.remove((trial.position, step))
                    raise KeyboardInterrupt
                trial.report(trial.params["model.a"] + step, step)
            return trial.params["model.a"]

        while True:
            with suppress(KeyboardInterrupt):
                (shared := study(space, folder, n_trials=16, **keys)).work(objective, wait=True)
                ended = [t for t in shared.study.trials if t.state != TrialState.FAIL]
                return [(t.params, t.state, t.last_step) for t in ended]

    whole = search("whole", [])
    assert search("killed", [(0, 4), (2, 1), (6, 0), (9, 1)]) == whole
    assert {state for _, state, _ in whole} == {TrialState.COMPLETE, TrialState.PRUNED}
    assert len({tuple(params.values()) for params, _, _ in whole}) > 12


def test_a_grid_tries_each_point_once_and_then_ends():
    space = Space({"model": {"a": [1, 2], "b": {"low": 0, "high": 10, "step": 5}}})
    (shared := study(space, n_trials=20, sampler="grid")).work(lambda trial: 0.0, wait=True)
    tried = sorted(tuple(space.changes(t.params).values()) for t in shared.study.trials)
    assert tried == [(1, 0), (1, 5), (1, 10), (2, 0), (2, 5), (2, 10)]


def test_a_spent_time_budget_is_not_renewed_by_resuming():
    for _ in range(2):
        shared = study(Space({"model": {"a": [1, 2]}}), timeout_min=1e-9)
        shared.work(lambda trial: 0.0, wait=True)
    assert len(shared.study.trials) == 1
