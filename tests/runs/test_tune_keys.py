"""What a search varies, what it refuses, and its metric and its budget."""

from pathlib import Path

import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from torch import nn

import premov
from premov import PremovError
from premov.cli.main import main

PLAIN = {"preprocess.ica": "none"}
ALPHA = {"model": {"alpha": {"low": 1e-4, "high": 1e3, "log": True}}}
SMALL = "data.n_subjects=1 data.n_runs=1 data.n_trials=8 preprocess=causal preprocess.ica=none"
SMALL += " audit=false report=false checkpoint_dir=null hydra.run.dir=run"


class Raised(nn.MSELoss):
    def __init__(self, floor):
        super().__init__()
        self.floor = floor

    def forward(self, predicted, true):
        return super().forward(predicted, true) + self.floor


def tuned(words):
    assert main(["tune", *SMALL.split(), *words.split()]) == 0
    return pd.read_csv("run/tuning.csv")


def test_a_fixed_key_leaves_the_presets_space(planted, quick):
    assert "window.lag_ms" not in tuned("model=ridge window.lag_ms=200 tune.n_trials=1")
    assert premov.load_decoder("run").parts.model.context == 21
    settings = quick(PLAIN | {"model.alpha": 1.0}, model="ridge")
    run = premov.tune(planted(n_runs=1), settings, "python", n_trials=1)
    assert list(run.config["search"]) == ["window"]


def test_a_range_and_choices_each_replace_the_presets_other():
    words = "+search.window.lag_ms={low:20,high:80,step:10} +search.model.alpha.choices=[7]"
    table = tuned(f"model=ridge {words} tune.n_trials=3 tune.sampler=random")
    assert set(table["window.lag_ms"]) <= set(range(20, 81, 10))
    assert set(table["model.alpha"]) == {7}


@pytest.mark.parametrize(
    ("model", "key", "is_whole"), [("ridge", "alpha", False), ("pls", "n_components", True)]
)
def test_whole_bounds_give_whole_values_only_for_an_integer(planted, quick, model, key, is_whole):
    search = {"model": {key: {"low": 1, "high": 3}}}
    run = premov.tune(planted(n_runs=1), quick(PLAIN, model=model), "run", search, n_trials=2)
    assert set(run.table("tuning")[f"model.{key}"] % 1 == 0) == {is_whole}


@pytest.mark.parametrize("key", ["optimizer", "optimizer.name"])
def test_a_search_chooses_among_presets(key, capsys):
    network = "model=premovnet_mlp model.hidden=[4] trainer.max_epochs=1 search.trainer=null"
    words = f"+search.{key}.choices=[adam,sgd] window.lag_ms=50 tune/sampler=grid"
    table = tuned(f"{network} {words} optimizer.lr=0.01")
    assert len(table) == table.value.nunique() == 2
    winner = table[table.chosen][key].item()
    (used,) = premov.RunFolder(Path("run")).manifest.training
    assert used["optimizer"]["_target_"].lower() == f"torch.optim.{winner}"
    assert used["optimizer"]["lr"] == 0.01
    assert f"Best for S1: optimizer={winner}\n" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("model", "key", "message"),
    [
        ("ridge", "trainer.lr", "solved exactly"),
        ("ridge", "preprocess.name", "only a label"),
        ("ridge", "preprocess.band_order", "band_filter is fir"),
        ("ridge", "threads", "cannot be tuned"),
        ("csp_lda", "window.lag_ms", "whole epochs"),
        ("premovnet_mlp", "trainer.name", "only a label"),
        ("premovnet_mlp", "loss.name", "no loss preset 1"),
    ],
)
def test_a_key_that_changes_nothing_is_refused(planted, quick, model, key, message):
    settings = quick({"preprocess.band_filter": "fir"}, model=model)
    with pytest.raises(PremovError, match=message):
        premov.tune(planted(n_runs=1), settings, "run", {key: [1, 2]})


def test_a_scikit_learn_model_is_searched_like_mlr(planted, quick):
    run = premov.tune(planted(n_runs=1), quick(PLAIN, model=Ridge), "run", n_trials=1)
    assert list(run.config["search"]) == ["window"]


def test_no_winner_is_announced_among_identical_fits(capsys):
    tuned("search.window.lag_ms.choices=[100,101] tune/sampler=grid")  # both are 11 samples
    printed = capsys.readouterr().out
    assert "Best for" not in printed and "other values of window.lag_ms" in printed


def test_a_constant_in_the_loss_prunes_no_trial(planted, quick):
    loss = {"loss": {"name": "raised", "_target_": Raised, "floor": 0.0}}
    settings = quick(
        PLAIN | loss | {"trainer.max_epochs": 4, "model.hidden": [4]}, model="premovnet_mlp"
    )
    search = {"loss": {"floor": {"low": 0.0, "high": 5.0}}}
    run = premov.tune(planted(n_runs=1), settings, "run", search, n_trials=10)
    assert set(run.table("tuning").state) == {"complete"}


def test_each_trial_is_a_run_in_tensorboard(planted, quick):
    settings = quick(PLAIN, model="ridge", logger="tensorboard")
    run = premov.tune(planted(n_runs=1), settings, "run", ALPHA, n_trials=2)
    for row in run.table("tuning").to_dict("records"):
        (file,) = Path("run/trial_logs").glob(f"*trial_{row['trial']}*/**/hparams.yaml")
        assert f"{row['model.alpha']:.12g}"[:8] in file.read_text()


def test_the_lowest_error_wins(planted, quick):
    settings = quick(PLAIN, model="ridge")
    run = premov.tune(planted(n_runs=1), settings, "run", ALPHA, n_trials=4, metric="rmse")
    table, errors = run.table("tuning"), run.table("results").query("metric == 'rmse'")
    assert table[table.chosen].value.item() == table.value.min() < table.value.max()
    assert errors.query("split == 'val'").value.mean() == pytest.approx(table.value.min())
    with pytest.raises(PremovError, match=r"tune\.metric is accuracy"):
        premov.tune(planted(n_runs=1), settings, "other", ALPHA, metric="accuracy")


def test_more_trials_extend_a_search_and_keep_its_earlier_results(planted, quick):
    def search(name, n_trials, **keys):
        arguments = planted(n_runs=1), quick(PLAIN, model="ridge"), name, ALPHA
        return premov.tune(*arguments, n_trials=n_trials, **keys)

    first = (search("run", 2).path / "results.csv").read_text()
    for n_trials, keys in ((1, {}), (4, {"metric": "r2"})):
        with pytest.raises(PremovError, match="other settings"):
            search("run", n_trials, **keys)
    extended, whole = search("run", 4), search("whole", 4)
    for name in ("tuning", "results"):
        pd.testing.assert_frame_equal(extended.table(name), whole.table(name))
    assert [file.read_text() for file in Path("run").glob(".earlier*/results.csv")] == [first]


def test_a_rerun_needs_no_permission_for_optunas_classes(planted, quick):
    sampler = {"_target_": "optuna.samplers.TPESampler", "n_startup_trials": 1}
    dataset, settings = planted(n_runs=1), quick(PLAIN, model="ridge")
    run = premov.tune(dataset, settings, "run", n_trials=3, sampler=sampler, pruner="hyperband")
    assert premov.rerun(run, "again", dataset=dataset).table("tuning").equals(run.table("tuning"))
    fixed = premov.rerun(run, "fixed", {"window.lag_ms": 30}, dataset=dataset)
    assert "window.lag_ms" not in fixed.table("tuning")


def test_a_failed_trial_is_reported_and_a_winning_band_is_not_doubted(capsys):
    words = "model=ridge window.lag_ms=50 model.alpha=1 tune/sampler=grid report=true"
    tuned(f"{words} +search.preprocess.band_hz.choices=[[null,0.5],[1,300]]")
    out, err = capsys.readouterr()
    assert "failed: A filter edge of 300 Hz" in err and "1 of its 2 trials failed" in out
    codes = set(pd.read_csv("run/notes.csv").code)
    assert "search_trials_failed" in codes and "band_filtered_out" not in codes
    report = Path("run/report.html").read_text()
    assert "[null, 0.5]" in report and "[None, 0.5]" not in report
    assert "other keys vary" not in report


def test_a_searched_gap_and_an_idle_pruner_are_warned_of(capsys):
    tuned("model=ridge +search.window.gap_ms.choices=[0,50] tune.n_trials=1 tune/pruner=hyperband")
    err = capsys.readouterr().err
    assert "chooses the task" in err and "tune.pruner can stop no trial" in err


def test_a_refused_space_leaves_its_folder_free(planted, quick):
    arguments = planted(n_runs=1), quick(PLAIN, model="ridge"), "run"
    with pytest.raises(PremovError, match="other targets"):
        premov.tune(*arguments, {"preprocess.sfreq": [100, 50]}, sampler="grid")
    assert len(premov.tune(*arguments, ALPHA, n_trials=2).table("tuning")) == 2


@pytest.mark.parametrize(("searched", "fixed"), [("loss", "loss.name"), ("loss.name", "loss")])
def test_a_rerun_fixes_a_searched_preset_in_either_spelling(planted, quick, searched, fixed):
    dataset, small = planted(n_runs=1), {"trainer.max_epochs": 1, "model.hidden": [4]}
    search = {searched: ["mse"], "window.lag_ms": [50]}
    settings = quick(PLAIN | small, model="premovnet_mlp")
    run = premov.tune(dataset, settings, "run", search, n_trials=1)
    again = premov.rerun(run, "again", {fixed: "huber"}, dataset=dataset)
    assert searched not in again.table("tuning")
    assert "Huber" in again.manifest.training[0]["loss"]["_target_"]


def test_a_pruned_trial_prints_a_line(capsys):
    network = "model=premovnet_mlp model.hidden=[4] trainer.max_epochs=2 search.trainer=null"
    pruner = "tune/pruner=median ++tune.pruner.n_startup_trials=1 ++tune.pruner.n_warmup_steps=0"
    table = tuned(f"{network} tune.n_trials=7 {pruner}")
    pruned, err = table[table.state == "pruned"].trial, capsys.readouterr().err
    assert len(pruned) and all(f"trial {number}: pruned" in err for number in pruned)
