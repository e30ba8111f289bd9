"""The methods paragraph says how a model was really fitted."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import premov
from premov.folds.windows import Windows
from premov.reporting.methods import methods_paragraph
from premov.training.loaders import ShuffledWindowLoader


@pytest.fixture
def paragraph(planted, quick):
    def write(**presets):
        settings = quick({"preprocess.ica": "none", "trainer.max_epochs": 1}, **presets)
        return methods_paragraph(premov.train(planted(n_runs=1), settings, "run"))

    return write


def drawn_in_an_epoch(n_windows):
    windows = Windows.stack([np.zeros((1, n_windows))], [np.zeros((n_windows, 1))], 1)
    options = premov.configure().trainer
    batches = ShuffledWindowLoader(windows, 1, options, 0, None)
    return sum(len(x) for x, _ in batches)


def test_the_fast_trainers_epoch_is_described_as_it_is_drawn(paragraph):
    text = paragraph(model="premovnet_mlp", trainer="fast")
    assert f"a random {drawn_in_an_epoch(102_400) / 102_400:.2%} of the training windows" in text
    assert f"at least {drawn_in_an_epoch(10_000)} of them" in text
    assert "moving average" in text
    assert "trained anew with the validation trials" in text and "augmented by Mix(" in text


def test_the_papers_trainer_has_whole_epochs_and_no_average(paragraph):
    text = paragraph(model="premovnet_mlp", trainer="paper")
    assert "one pass over the training windows" in text
    assert "moving average" not in text and "augmented" not in text
    assert "not refitted with the validation trials" in text


def test_a_closed_form_is_said_to_learn_from_the_validation_trials(paragraph):
    text = paragraph(model="mlr")
    assert "training and validation trials together" in text
    assert "epoch" not in text


def test_a_refitted_network_on_crops_is_described_so(paragraph):
    text = paragraph(model="causal_net")
    assert "trained anew with the validation trials" in text and "a loss at every step" in text


def test_blocks_both_seeds_and_a_users_callback_are_named(planted, quick):
    free = [replace(recording, trials=()) for recording in planted(n_runs=1).recordings]
    stop = {"_target_": "pytorch_lightning.callbacks.EarlyStopping", "monitor": "val/r"}
    changes = {"seed": 3, "split.seed": 4, "trainer.callbacks": [stop], "trainer.max_epochs": 1}
    changes |= {"preprocess.ica": "none", "refit": False, "trainer.gradient_clip_val": 2}
    premov.train(premov.InMemory(recordings=free), quick(changes, model="mlr_gradient"), "run")
    text = Path("run/methods.txt").read_text("utf-8")
    for words in ("model seed 3", "split seed 4", "10 blocks", "20% of each subject's blocks"):
        assert words in text
    assert "EarlyStopping (monitor=val/r)" in text and "patience" not in text
    assert "gradient_clip_val=2" in text and "test EEG influenced which were excluded" in text


def test_adapting_names_the_sources_subjects_and_the_interpolated_channels(planted, quick):
    pool = quick({"preprocess.ica": "none", "pool": True}, model="ridge")
    premov.train(planted(n_subjects=2, n_runs=1), pool, "pool")
    new = planted(n_runs=1, seed=1)
    new.recordings[0].raw.drop_channels("Cz")
    text = methods_paragraph(premov.adapt("pool", new, "run", quick()))
    assert "trained on 2 subjects (S1, S2;" in text and "splines (S1: Cz)" in text


def test_a_tuned_run_gives_the_best_values_and_not_the_initial_ones(make_run):
    trials = {"study": ["s1/0", "s1/0", "s1/1"], "chosen": [False, True, True]}
    trials |= {"window.lag_ms": [250, 100, 100], "model.alpha": [9, 0.5, 2]}
    config = {"tune": {"n_trials": 2, "prune": True}, "model": {"name": "ridge", "alpha": None}}
    text = methods_paragraph(make_run(config=config, tables={"tuning": pd.DataFrame(trials)}))
    assert "0 to 100 ms" in text and "alpha=between 0.5 and 2" in text
    assert "TPE sampler, 2 trials" in text
    assert "cross-validation within" not in text


def test_pls_and_a_regressor_say_how_they_were_fitted(make_run):
    text = methods_paragraph(make_run(config={"model": {"name": "pls", "n_components": None}}))
    assert "number of components was chosen by cross-validation" in text
    lasso = {"name": "Lasso", "_target_": "sklearn.linear_model.Lasso"}
    text = methods_paragraph(make_run(config={"model": lasso}))
    assert "its own solver" in text and "closed form" not in text


def test_iackd_is_not_called_causal_and_a_slow_rate_lowers_the_low_pass(make_run):
    recipe = {"causal": True, "highpass_hz": None, "lowpass_hz": 40}
    config = {"data": {"name": "iackd"}, "preprocess": recipe}
    text = methods_paragraph(make_run(config=config, raw_sfreq=50))
    assert "already applied a zero-phase" in text and "no estimate read" not in text
    assert "20 Hz low-pass" in text
