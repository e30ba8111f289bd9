"""The methods paragraph says how a model was really fitted."""

import numpy as np
import pytest

import premov
from premov.folds.windows import Windows
from premov.reporting.methods import methods_paragraph
from premov.training.batches import ShuffledBatches


@pytest.fixture
def paragraph(planted, quick):
    def write(**presets):
        settings = quick({"preprocess.ica": "none", "trainer.max_epochs": 1}, **presets)
        return methods_paragraph(premov.train(planted(n_runs=1), settings, "run"))

    return write


def drawn_in_an_epoch(n_windows):
    windows = Windows.stack([np.zeros((1, n_windows))], [np.zeros((n_windows, 1))], 1)
    options = premov.configure().trainer
    batches = ShuffledBatches(windows, 1, options, 0, None)
    return sum(len(x) for x, _ in batches)


def test_the_fast_trainers_epoch_is_described_as_it_is_drawn(paragraph):
    text = paragraph(model="premovnet_mlp")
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
