"""One setting for all subjects, searches over preprocessing, and what no study may see."""

from dataclasses import replace
from itertools import count

import numpy as np
import pandas as pd
import pytest

import premov
from premov import PremovError
from premov.cli.main import main
from premov.folds.tasks import make_tasks
from premov.runs import trials
from premov.search.study_folds import study_folds

ALPHA = {"model": {"alpha": {"low": 1e-4, "high": 1e3, "log": True}}}
BANDS = [[0.5, 3], [20, 30]]
PLAIN = {"preprocess.ica": "none"}


def validation_r(run):
    return run.table("results").query("split == 'val' and metric == 'r'")


def test_all_subjects_get_the_values_with_the_best_mean_and_a_decoder_each(planted, quick):
    search = ALPHA | {"window": {"lag_ms": [0, 150]}}
    dataset, settings = planted(n_subjects=5, n_runs=1), quick(PLAIN, model="ridge")
    run = premov.tune(dataset, settings, "run", search, n_trials=8, scope="all")
    table = run.table("tuning")
    (winner,) = table[table.chosen].to_dict("records")
    assert (set(table.subject), set(table.study)) == ({"all"}, {"all/0"})
    assert winner["value"] == table.value.max() == pytest.approx(validation_r(run).value.mean())
    assert "pruned" in set(table.state)
    alphas = [premov.load_decoder(file).parts.options["alpha"] for file in run.checkpoints]
    assert alphas == pytest.approx([winner["model.alpha"]] * 5)
    assert "Wilcoxon pruning" in (run.path / "methods.txt").read_text("utf-8")


def test_a_search_for_all_that_is_killed_between_subjects_ends_alike(planted, quick, monkeypatch):
    def search(name):
        dataset, settings = planted(n_subjects=5, n_runs=1), quick(PLAIN, model="ridge")
        space = ALPHA | {"window": {"lag_ms": [0, 150]}}
        table = premov.tune(dataset, settings, name, space, n_trials=8, scope="all").table("tuning")
        return (
            table.query("state != 'fail'").drop(columns=["trial", "error"]).reset_index(drop=True)
        )

    whole, fit_fold, calls = search("whole"), trials.fit_fold, count(1)

    def dying(*arguments):
        if next(calls) in (7, 28):
            raise KeyboardInterrupt
        return fit_fold(*arguments)

    monkeypatch.setattr(trials, "fit_fold", dying)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            search("killed")
    pd.testing.assert_frame_equal(search("killed"), whole)
    assert "pruned" in set(whole.state)


@pytest.mark.parametrize("scope", ["subject", "all"])
@pytest.mark.parametrize(
    "split",
    [
        {"split.name": "holdout"},
        {"split.name": "kfold", "split.n_folds": 2, "split.shuffle": True},
        {"split.name": "leave_one_run_out"},
        {"split.name": "leave_one_subject_out"},
        {"split.name": "kfold", "split.n_folds": 2, "pool": True},
    ],
    ids=lambda split: "-".join(map(str, split.values())),
)
def test_no_test_trial_changes_what_its_fold_selects(planted, quick, scope, split):
    settings = quick(PLAIN | split | {"preprocess.target_lowpass_hz": None}, model="ridge")

    def search(dataset, name):
        return premov.tune(dataset, settings, name, ALPHA, n_trials=2, scope=scope)

    def dataset():  # S1 has three runs, and the others two
        recordings = planted(n_subjects=3, n_runs=3, n_trials=4).recordings
        kept = [r for r in recordings if r.subject == "S1" or r.run != "R3"]
        return premov.InMemory(recordings=kept)

    before, changed = search(dataset(), "before"), dataset()
    tested = before.table("predictions")
    fold = tested.fold.iloc[0]
    tested = tested[tested.fold == fold]
    for recording in changed.recordings:
        rows = tested[(tested.subject == recording.subject) & (tested.recording == recording.name)]
        for _, time_s in rows.groupby("trial").time_s:
            start, stop = round(200 * time_s.min()), round(200 * time_s.max())
            values = recording.targets.values[:, start:stop]
            values[:] = values[::-1].copy()  # x for y
    after = search(changed, "after")
    a, b = (
        run.table("tuning").query("fold == @fold", local_dict={"fold": fold})
        for run in (before, after)
    )
    assert len(a) >= 2
    pd.testing.assert_frame_equal(a, b)
    assert not before.table("results").equals(after.table("results"))


def test_folds_are_joined_by_index_and_the_final_fits_apart(planted, quick):
    recordings = planted(n_subjects=2).recordings
    dataset = premov.InMemory(recordings=[replace(recordings[0], run="all"), *recordings[1:5]])
    tasks, _ = make_tasks(dataset, ["S1", "S2"], quick(PLAIN, split="leave_one_run_out"), False)
    joined = [[(t.subject, f.name) for t, f in s.members] for s in study_folds(tasks, "all")]
    assert joined == [
        [("S1", "all"), ("S2", "R1")],
        [("S1", "R2"), ("S2", "R2")],
        [("S1", "R3")],
        [("S1", "all"), ("S2", "all")],
    ]
    assert len({study.name for study in study_folds(tasks, "subject")}) == 7


def test_a_subjects_classifiers_do_not_share_a_study(planted, quick):
    keys = {"classify.labels": "direction", "classify.n_directions": 3}
    settings = quick(PLAIN | keys | {"classify.problems": "pairs_and_all"}, model="csp_lda")
    tasks, _ = make_tasks(planted(n_subjects=2, n_trials=14), ["S1", "S2"], settings, True)
    studies = study_folds(tasks, "all")
    assert [[task.subject for task, _ in study.members] for study in studies] == [["S1", "S2"]] * 4


def test_a_searched_band_gives_what_training_with_the_winner_gives(planted, quick):
    start = PLAIN | {"audit": True, "preprocess.band_hz": [8, 12]}
    search = {"preprocess": {"band_hz": BANDS}}
    run = premov.tune(planted(), quick(start, model="ridge"), "run", search, sampler="grid")
    plain = quick(start | {"preprocess.band_hz": BANDS[0]}, model="ridge")
    trained = premov.train(planted(), plain, "trained")
    for name in ("results", "audit", "notes"):
        pd.testing.assert_frame_equal(run.table(name), trained.table(name))
    assert premov.load_decoder("run").parts.trained_with["preprocess"]["band_hz"] == BANDS[0]
    assert "0.5-3 Hz" in (run.path / "methods.txt").read_text("utf-8")


def test_folds_that_choose_different_channels_are_each_audited_with_their_own(planted, quick):
    dataset = planted(n_runs=2, n_trials=10)
    dataset.recordings[1].raw.rename_channels({"C3": "Cz", "Cz": "C3", "C4": "Pz", "Pz": "C4"})
    keys = PLAIN | {"audit": True, "report": True, "preprocess.reference": "none"}
    settings = quick(keys, model="ridge", split="leave_one_run_out")
    search = {"preprocess": {"channels": [["C3", "C4"], ["Cz", "Pz", "F7"]]}}
    run = premov.tune(dataset, settings, "run", search, sampler="grid")
    winners = run.table("tuning").query("chosen").set_index("fold")["preprocess.channels"]
    assert "Cz" in winners["R1"] and "C3" in winners["R2"]  # as in the run that each trains on
    assert np.isfinite(run.table("audit")[["linear_r", "model_r"]]).all(axis=None)


def test_preprocessing_that_changes_the_targets_is_refused(planted, quick):
    search = {"preprocess": {"target_lowpass_hz": [1, 4]}}
    with pytest.raises(PremovError, match="other targets are scored"):
        premov.tune(planted(n_runs=1), quick(PLAIN), "run", search)


def test_on_iackd_the_signal_lies_below_half_a_hertz(real_data):
    words = ["data=iackd", f"data.root='{real_data / 'iackd'}'", "model=ridge", "search.model=null"]
    words += ["+search.preprocess.band_hz.choices=[[null,0.5],[0.5,3],[3,8]]", "window.lag_ms=250"]
    words += ["tune/sampler=grid", "audit=false", "report=false", "hydra.run.dir=run"]
    assert main(["tune", *words]) == 0
    table = pd.read_csv("run/tuning.csv")
    assert table[table.chosen]["preprocess.band_hz"].item() == "[None, 0.5]"
