from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

import optuna
import pytest

import premov
from premov import PremovError
from premov.runs import trials as tuning
from premov.runs import tune
from premov.storage.files import atomic_path

SEARCH = {
    "model": {"alpha": {"low": 1e-4, "high": 1e3, "log": True}},
    "window": {"lag_ms": {"choices": [0, 100]}},
}


def test_changing_a_folds_test_targets_changes_nothing_that_it_selects(planted, quick):
    settings, changed = quick(model="ridge", split="leave_one_run_out"), planted()
    changed.recordings[0].targets.values[:] = planted(seed=1).recordings[0].targets.values
    a, b = (
        premov.tune(dataset, settings, name, SEARCH, n_trials=12).table("tuning")
        for name, dataset in (("a", planted()), ("b", changed))
    )
    assert a.query("fold == 'R1'").equals(b.query("fold == 'R1'"))
    assert not a.query("fold == 'R2'").equals(b.query("fold == 'R2'"))


def test_the_winner_has_the_best_validation_score_and_is_what_is_tested(planted, quick):
    run = premov.tune(planted(), quick(model="ridge"), "run", SEARCH, n_trials=5)
    table = run.table("tuning")
    (winner,) = table[table.chosen].to_dict("records")
    assert winner["value"] == table.value.max()
    validation = run.table("results").query("split == 'val' and metric == 'r'").value.mean()
    assert validation == pytest.approx(winner["value"])
    assert premov.load_decoder("run").parts.options["alpha"] == pytest.approx(winner["model.alpha"])


def test_a_dead_workers_trial_is_run_again(planted, quick, monkeypatch):
    fit_fold, calls = tuning.fit_fold, []

    def dying(*args, **hooks):
        calls.append(args[2].model["alpha"])
        if len(calls) == 3:
            raise KeyboardInterrupt
        return fit_fold(*args, **hooks)

    monkeypatch.setattr(tuning, "fit_fold", dying)
    with pytest.raises(KeyboardInterrupt):
        premov.tune(planted(), quick(model="ridge"), "run", SEARCH, n_trials=4)
    with Path("run/study.log").open("a") as journal:
        journal.write('{"op_code": 4, "half a li')
    table = premov.tune(planted(), quick(model="ridge"), "run", SEARCH, n_trials=4).table("tuning")
    assert table.state.tolist() == ["complete", "complete", "fail", "complete", "complete"]
    assert len(calls) == 5
    assert calls[2] == calls[3]


def test_a_finished_search_is_returned_without_fitting(planted, quick, monkeypatch):
    arguments = planted(n_runs=1), quick({"preprocess.ica": "none"}, model="ridge"), "run", SEARCH
    first = premov.tune(*arguments, n_trials=1).table("tuning")
    monkeypatch.setattr(tune, "load_tasks", lambda *_: pytest.fail("it loaded the data again"))
    assert premov.tune(*arguments, n_trials=1).table("tuning").equals(first)


def test_a_run_that_has_the_name_of_the_final_fold_is_tuned(planted, quick):
    first, second = planted(n_runs=2).recordings
    dataset = premov.InMemory(recordings=[replace(first, run="all"), second])
    settings = quick({"preprocess.ica": "none"}, model="ridge", split="leave_one_run_out")
    run = premov.tune(dataset, settings, "run", SEARCH, n_trials=1)
    assert set(run.table("predictions").fold) == {"all", "R2"}


def test_workers_share_one_study(planted, quick):
    def work(_):
        return premov.tune(planted(), quick(model="ridge"), "run", SEARCH, n_trials=8)

    with ThreadPoolExecutor(2) as pool:
        run, _ = pool.map(work, range(2))
    assert run.table("tuning")["model.alpha"].nunique() == len(run.table("tuning")) == 8
    assert run.manifest.status == "finished"


def test_a_worker_leaves_alone_the_table_that_another_is_writing(planted, quick):
    with atomic_path(Path("run/tuning.csv")) as partial:
        partial.write_text("the other worker's")
        premov.tune(planted(n_runs=1), quick(model="ridge"), "run", SEARCH, n_trials=1)
    assert Path("run/tuning.csv").read_text() == "the other worker's"


def test_poor_networks_are_pruned(planted, quick):
    search = {"trainer": {"lr": {"low": 1e-7, "high": 1e-2, "log": True}}}
    settings = quick({"trainer.max_epochs": 4, "model.hidden": [8]}, model="premovnet_mlp")
    table = premov.tune(planted(n_runs=1), settings, "run", search, n_trials=10).table("tuning")
    assert (
        table.query("state == 'pruned'")["trainer.lr"].max()
        < table[table.chosen]["trainer.lr"].item()
    )


def test_a_search_may_not_move_the_split(planted, quick):
    with pytest.raises(PremovError, match=r"search\.split\.seed cannot be tuned"):
        premov.tune(planted(), quick(), "run", {"split": {"seed": {"choices": [1, 2]}}})


def test_a_search_over_a_learning_rate_that_the_optimizer_overrides_is_refused(planted, quick):
    settings = quick({"optimizer.lr": 0.01}, model="premovnet_mlp")
    with pytest.raises(premov.PremovError, match=r"optimizer\.lr overrides trainer\.lr"):
        premov.tune(planted(), settings, "run", {"trainer": {"lr": [0.01, 0.1]}})


def test_a_choice_that_is_a_list_reaches_the_table(planted, quick):
    search = {"model": {"hidden": {"choices": [[4, 4]]}}}
    settings = quick({"preprocess.ica": "none"}, model="premovnet_mlp")
    run = premov.tune(planted(n_runs=1), settings, "run", search, n_trials=1)
    assert run.table("tuning")["model.hidden"].tolist() == ["[4, 4]"]


def test_a_trial_that_resumes_is_judged_by_all_its_epochs(planted, quick, monkeypatch):
    # The sixth trial is saved by its first epoch. The seventh is stopped just as it is pruned.
    plans = [*[[1, 1, 1]] * 5, [0, "stop", 9, 9], [9, 9, 9, "stop"]]
    fit_fold, left, epochs, fits = tuning.fit_fold, {}, {}, []

    def in_epochs(signals, fold, settings, options):
        if (alpha := settings.model["alpha"]) not in left:
            left[alpha], epochs[alpha] = iter(plans[len(left)]), count()
        for loss in left[alpha]:
            if loss == "stop":
                raise KeyboardInterrupt
            with suppress(optuna.TrialPruned) if len(left) == 7 else nullcontext():
                options.on_scores(next(epochs[alpha]), {"val/r": -loss})
        fits[:] = fits or [fit_fold(signals, fold, settings, options)]
        return fits[0]

    monkeypatch.setattr(tuning, "fit_fold", in_epochs)
    arguments = planted(n_runs=1), quick({"preprocess.ica": "none"}, model="ridge"), "run", SEARCH
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            premov.tune(*arguments, n_trials=7)
    states = premov.tune(*arguments, n_trials=7).table("tuning").state.tolist()
    assert states == [*["complete"] * 5, "fail", "complete", "fail", "pruned"]


def test_a_trial_that_runs_out_of_memory_fails_alone(planted, quick, monkeypatch):
    fit_fold = tuning.fit_fold

    def too_large(signals, fold, settings, *more, **keys):
        if settings.window.lag_ms:
            raise MemoryError
        return fit_fold(signals, fold, settings, *more, **keys)

    monkeypatch.setattr(tuning, "fit_fold", too_large)
    trials = premov.tune(planted(), quick(model="ridge"), "run", SEARCH, n_trials=6).table("tuning")
    assert set(zip(trials["window.lag_ms"], trials.state, strict=True)) == {
        (0, "complete"),
        (100, "fail"),
    }
