"""The four older experiments, made small, on their simulated tasks and on real EEG."""

from copy import deepcopy
from dataclasses import replace
from types import SimpleNamespace

import mne
import numpy as np
import pytest
import torch
from mne.decoding import CSP
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import premov
from premov.evaluation.metrics import chance_limits
from premov.reporting.terminal import print_run
from premov.runs.fitting import load_tasks
from premov.runs.train import fit_fold
from premov.training.fit_options import FitOptions

SMALL = {
    "bradberry": ("centre_out", {"n_runs": 1, "n_trials": 24}, {"split.n_folds": 3}),
    "heger": (
        "pouring",
        {"n_runs": 1, "n_trials": 18},
        {"split.name": "holdout", "split.test_fraction": 0.4},
    ),
    "clauzel": (
        "joystick",
        {"n_runs": 2},
        {
            "classify.n_directions": 4,
            "classify.n_permutations": 39,
            "split.n_folds": 3,
            "split.repeats": 2,
        },
    ),
    "gunay": ("fast_slow_rest", {"n_runs": 6}, {"split.repeats": 8, "classify.block_folds": 3}),
}


def small(experiment, strength, **more):
    task, data, changes = SMALL[experiment]
    dataset = premov.open_dataset("simulated", task=task, n_subjects=1, strength=strength, **data)
    quiet = {"checkpoint_dir": None, "report": False, "audit": False}
    return dataset, premov.configure(experiment=experiment).replace(changes | quiet | more)


def mean_score(run, metric):
    return run.table("results").query("split == 'test' and metric == @metric").value.mean()


@pytest.mark.parametrize(
    ("experiment", "metric", "chance", "margin", "printed"),
    [
        ("bradberry", "r", 0, 0.15, "z_acceleration"),
        ("heger", "r", 0, 0.15, "24-28 Hz"),
        ("clauzel", "accuracy", 0.5, 0.1, "Peak accuracy over time"),
        ("gunay", "balanced_accuracy", (3 / 2 + 1 / 3) / 4, 0.1, "balanced by block"),
    ],
)
def test_an_experiment_finds_a_planted_signal_and_only_that(
    experiment, metric, chance, margin, printed, capsys
):
    planted = premov.train(*small(experiment, 2, report=experiment == "clauzel"), "planted")
    empty = premov.train(*small(experiment, 0, score_uncleaned=False), "empty")
    assert mean_score(planted, metric) > chance + margin
    assert abs(mean_score(empty, metric) - chance) < margin
    print_run(planted)
    assert printed in capsys.readouterr().out
    if experiment == "clauzel":
        assert (
            planted.table("chance").p_peak.median() <= 0.05 < empty.table("chance").p_peak.median()
        )
        figures = {file.name for file in (planted.path / "figures").iterdir()}
        assert figures == {"S1_confusions.png", "S1_course.png", "S1_data.png", "S1_patterns.png"}
    for file in planted.checkpoints[:1]:
        assert premov.export(premov.load_decoder(file), "decoder.pt") < 1e-3


@pytest.mark.parametrize("experiment", ["heger", "clauzel", "gunay"])
def test_csp_and_selection_never_see_a_test_trial(experiment, tmp_path):
    dataset, settings = small(experiment, 1, **{"preprocess.ica": "none"})
    task = load_tasks(dataset, settings)[0][0]
    fold, rng = task.folds[0], np.random.default_rng(0)

    def state(scrambled):
        copies = {t.recording: deepcopy(t.recording) for t in task.signals.trials}
        trials = [replace(t, recording=copies[t.recording]) for t in task.signals.trials]
        for i in scrambled:
            eeg = trials[i].recording.band[:, trials[i].start : trials[i].stop]
            eeg[:] = rng.permuted(eeg)
            trials[i] = replace(trials[i], targets=trials[i].targets[::-1, ::-1])
        fit = fit_fold(
            replace(task.signals, trials=tuple(trials)), fold, settings, FitOptions(tmp_path)
        )
        return torch.cat([t.flatten() for t in fit.decoder.parts.model.state_dict().values()])

    original = state([])
    assert torch.equal(state(fold.test), original)
    assert not torch.equal(state(fold.train[:1]), original)


def test_a_pool_has_a_time_course_for_each_subject():
    changes = {"split.repeats": 1, "classify.n_directions": 2, "classify.n_permutations": 1}
    dataset, settings = small("clauzel", 2, pool=True, **changes)
    course = premov.train(replace(dataset, n_subjects=2), settings, "run").table("course")
    peaks = course.groupby("subject").accuracy.max()
    assert peaks.index.tolist() == ["S1", "S2"] and (peaks > 0.7).all()


def test_the_time_course_is_mnes_csp_and_an_lda_for_each_window():
    changes = {"model.normalise": False, "split.repeats": 1, "classify.n_directions": 2}
    dataset, settings = small("clauzel", 2, **changes, **{"classify.n_permutations": 1})
    course = premov.train(dataset, settings, "run").table("course")
    task = load_tasks(dataset, settings)[0][0]
    x = 1e6 * np.array([trial.recording.band[:, :80] for trial in task.signals.trials], float)
    y = np.array([trial.targets.argmax() for trial in task.signals.trials])
    expected = []
    for fold in task.folds[:-1]:
        with mne.use_log_level("error"):
            csp = CSP(4, component_order="alternate").fit(x[fold.train_val], y[fold.train_val])
        starts = np.round(100 * (course.time_s + 0.8 - 0.125)).astype(int)
        for f in (csp.transform(x[:, :, start : start + 25]) for start in starts):
            lda = LinearDiscriminantAnalysis("lsqr").fit(f[fold.train_val], y[fold.train_val])
            expected.append(lda.score(f[fold.test], y[fold.test]))
    np.testing.assert_allclose(course.accuracy, np.reshape(expected, (3, -1)).mean(0), atol=0.02)


def test_the_chance_limit_counts_each_trial_once():
    trials = [SimpleNamespace(position=i, true=np.eye(2)[[i % 2]]) for i in range(80)]
    limits = chance_limits(trials * 10)
    assert (limits["n_trials"], limits["accuracy_limit"]) == (80, 47 / 80)  # P(> 47) = 0.046
    assert limits["balanced_accuracy_limit"] == pytest.approx(0.5 + 1.645 * 0.5 / 80**0.5, abs=1e-4)


@pytest.mark.parametrize(
    ("model", "classes", "least"),
    [("csp_lda", ["T1", "T2"], 0.88), ("bandpower_lda", ["T0", "T1+T2"], 0.6)],
)
def test_a_classifier_maps_a_real_raw_epoch_to_its_scored_probabilities(
    real_data, quick, model, classes, least
):
    root = real_data / "eegmmidb/S007"
    dataset = premov.open_dataset("files", root=root, classes=classes, epoch_s=[0.5, 3.5])
    recipe = premov.configure(model=model).preprocess.name
    across = quick(model=model, preprocess=recipe, split="leave_one_run_out")
    assert mean_score(premov.train(dataset, across, "across"), "accuracy") >= least

    run = premov.train(dataset, quick(model=model, preprocess=recipe), "run")
    premov.export(premov.load_decoder(run.path), "decoder.pt")
    premov.export(premov.load_decoder(run.path), "decoder.pt2", format="pt2")
    decoder, raw = torch.jit.load("decoder.pt"), dataset.load("S007")[-1].raw
    for _, row in run.table("predictions").tail(3).iterrows():
        start = round(160 * row.time_s)
        epoch = torch.tensor(raw.get_data(decoder.channels, start, start + 480)).float()
        expected = [[row[f"p_{name}"] for name in decoder.targets]]
        np.testing.assert_allclose(decoder(epoch), expected, atol=1e-3)
