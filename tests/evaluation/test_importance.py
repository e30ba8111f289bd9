"""premov explain, on signals whose channel, band and lag are known."""

import re
from dataclasses import replace

import mne
import numpy as np
import pytest
import torch
from scipy import signal

import premov
from premov.cli.main import main
from premov.evaluation.probe import Excerpts, Probe
from premov.evaluation.probe import Tested as Scored
from premov.folds.splits import make_folds
from premov.folds.tasks import make_tasks
from premov.reporting.importance_tables import clear_items, over_subjects
from premov.runs.train import fit_fold
from premov.training.fit_options import FitOptions

CHANNELS, SFREQ = ["Fz", "FC3", "C3", "Cz", "C4", "CP4", "Pz", "POz"], 100
BROADBAND = {
    **dict.fromkeys(("preprocess.highpass_hz", "preprocess.lowpass_hz")),
    **{"preprocess.band_hz": [None, None], "preprocess.target_lowpass_hz": None},
    **{"preprocess.ica": "none", "preprocess.reference": "none", "window.lag_ms": 400},
}
SMALL_CNN = {"model.filters": [16, 8], "model.lstm": 16, "trainer.lr": 0.005}


def planted_subjects(size=1.0, n_subjects=1, seconds=120):
    """White noise, and at C4 a signal of 1.5-3.5 Hz that the hand repeats 250 ms later."""
    band, recordings = signal.butter(4, [1.5, 3.5], "bandpass", fs=SFREQ, output="sos"), []
    for subject in range(n_subjects):
        rng = np.random.default_rng(subject)
        source = signal.sosfiltfilt(band, rng.normal(size=seconds * SFREQ))
        eeg = rng.normal(size=(len(CHANNELS), len(source)))
        eeg[CHANNELS.index("C4")] += size * source / source.std()
        raw = mne.io.RawArray(1e-5 * eeg, mne.create_info(CHANNELS, SFREQ, "eeg"), verbose="error")
        targets = premov.Targets(np.roll(source, 25)[None], ("x",), ("cm",))
        recordings.append(premov.Recording(raw, f"S{subject}", "1", f"S{subject}", targets))
    return premov.InMemory(recordings=recordings)


def explained(dataset, settings, quick, changes=None):
    premov.train(dataset, settings, "run")
    return premov.explain("run", dataset, "explained", quick(changes, split="all"))


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        ("ridge", {}),
        ("premovnet_cnn_lstm", SMALL_CNN),
        ("sequence_net", {"model.history_s": 1.0, "trainer.max_epochs": 12}),
    ],
)
def test_a_planted_channel_band_and_lag_are_found(quick, model, changes):
    settings = quick(BROADBAND | changes, model=model)
    table = explained(planted_subjects(), settings, quick).table("importance")
    top = table.sort_values("r_drop").groupby("kind").last()
    assert top["item"].to_dict() == {"channel": "C4", "band": "1-4", "lag": "200-300"}
    assert (top["ci_low"] > 0).all()
    assert table.query("kind == 'channel' and item != 'C4'")["r_drop"].abs().max() < 0.05


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        ("ridge", {}),
        ("premovnet_cnn_lstm", SMALL_CNN),
        ("sequence_net", {"model.history_s": 1.0}),
    ],
)
def test_nothing_is_found_where_nothing_is_planted(quick, model, changes):
    settings = quick(BROADBAND | changes | {"split.test_fraction": 0.5}, model=model)
    table = explained(planted_subjects(size=0), settings, quick).table("importance")
    assert table["r_drop"].max() < 0.1
    assert (table["ci_low"] > 0).sum() <= 1  # of 18 items or more, at 2.5% each


def test_a_gap_counts_towards_the_lag(quick):
    settings = quick(BROADBAND | {"window.gap_ms": 150, "window.lag_ms": 250}, model="ridge")
    lags = explained(planted_subjects(), settings, quick).table("importance").query("kind == 'lag'")
    assert list(lags["item"]) == ["150-200", "200-300", "300-400"]
    assert lags["r_drop"].argmax() == 1


def test_only_trials_that_did_not_train_the_decoder_are_used(quick):
    run = explained(planted_subjects(), quick(BROADBAND, model="ridge"), quick)
    tested = premov.RunFolder(run.path.with_name("run")).table("predictions")
    assert set(run.table("predictions")["trial"]) == set(tested["trial"]) == {9, 10}


def test_a_decoder_that_saw_every_trial_is_refused(quick):
    with pytest.raises(premov.PremovError, match=r"trained on 10 of the 10 trials.*split=holdout"):
        explained(
            planted_subjects(),
            quick(BROADBAND | {"split.n_folds": 2}, model="ridge", split="kfold"),
            quick,
        )


def test_a_group_gets_its_figure_and_its_channel_ranking(quick):
    dataset = planted_subjects(n_subjects=3, seconds=60)
    run = explained(dataset, quick(BROADBAND, model="ridge"), quick, {"report": True})
    page = (run.path / "report.html").read_text(encoding="utf-8")
    assert re.search(r">1</td><td[^>]*>C4<", page)
    two = run.table("importance").query("subject != 'S2' and kind == 'band'")
    two = two.assign(r_drop=two["r_drop"] * np.where(two["subject"] == "S0", 1, 0.3))
    assert list(clear_items(over_subjects(two), 1)["item"]) == ["1-4"]
    drawn = {file.stem for file in (run.path / "figures").glob("*.pdf")}
    assert drawn == {"group", "S0_importance", "S1_importance", "S2_importance"}


def test_the_command_names_what_matters(capsys):
    data = ["data.subjects=1", "data.n_runs=1", "data.strength=8", "report=false"]
    main(["train", *data, "model=ridge", "preprocess=causal", "hydra.run.dir=run"])
    assert main(["explain", "run", *data, "hydra.run.dir=explained"]) == 0
    assert re.search(r"y +bands \(Hz\) +0\.\d\d +(0-1|1-4) 0\.\d\d", capsys.readouterr().out)


def test_a_networks_own_run_maps_its_channels(quick):
    settings = quick(BROADBAND | {"report": True, "model.hidden": [8]}, model="premovnet_mlp")
    run = premov.train(planted_subjects(), settings, "run")
    assert run.table("importance").set_index("item")["r_drop"].idxmax() == "C4"
    assert (run.path / "figures/S0_importance.png").exists()


@pytest.mark.parametrize("by_window", [False, True])
@pytest.mark.parametrize(
    "model", ["ridge", "kalman", "fusion_net", "sequence_net", "premovnet_mlp", "causal_net"]
)
def test_with_nothing_replaced_the_estimates_are_the_decoders(quick, tmp_path, model, by_window):
    changes = {"trainer.max_epochs": 1, "window.gap_ms": 30, "window.lag_ms": 100, "refit": False}
    dataset, settings = planted_subjects(seconds=60), quick(BROADBAND | changes, model=model)
    ((task,), _) = make_tasks(dataset, ["S0"], settings, classifier=False)
    (fold,) = make_folds(task.signals.trials, settings.split, stratify=False)
    fit = fit_fold(task.signals, fold, settings, FitOptions(tmp_path))
    probe = Probe(
        task.signals, [Scored(fit.decoder, fit.windows.spatial, fold.test)], 60, by_window
    )
    whole = fit.decoder(torch.tensor(dataset.recordings[0].raw.get_data())).numpy()
    hand = dataset.recordings[0].targets.values[0]
    samples = np.abs(hand - probe.true).argmin(1)
    np.testing.assert_allclose(probe.estimates(), whole[samples], atol=1e-3 * whole.std())


class Remembering(torch.nn.Module):
    """A leaky sum over about 2 s, which is ten times its window."""

    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.mix = torch.nn.Conv1d(n_chans, n_outputs, 1)

    def forward(self, x):
        taps = 0.005 * 0.995 ** torch.arange(x.size(2) - 1.0, -1, -1)
        padded = torch.nn.functional.pad(self.mix(x), (x.size(2) - 1, 0))
        return torch.nn.functional.conv1d(padded, taps[None, None])

    def step(self, x, state):
        y = 0.005 * self.mix(x) + (0 if state is None else 0.995 * state)
        return y, y


def test_a_recurrent_network_is_probed_with_its_long_memory(quick):
    dataset = planted_subjects(seconds=60)
    settings = quick(BROADBAND | {"window.lag_ms": 200, "trainer.max_epochs": 1}, model=Remembering)
    premov.train(dataset, settings, "run")
    run = premov.explain("run", dataset, "explained", quick(split="all"), allow=[Remembering])
    r = run.table("results").query("metric == 'r'")["value"].item()
    table = run.table("importance")
    assert list(table["model_r"]) == pytest.approx([r] * len(table), abs=0.03)
    assert table["item"].iloc[-1] == "8000-9990"


def test_a_time_shift_avoids_the_period_of_a_periodic_target(quick):
    (recording,) = planted_subjects().recordings
    beat = np.sin(2 * np.pi * np.arange(recording.raw.n_times) / 800)
    dataset = premov.InMemory(
        recordings=[replace(recording, targets=premov.Targets(beat[None], ("x",), ("cm",)))]
    )
    ((task,), _) = make_tasks(dataset, ["S0"], quick(BROADBAND), classifier=False)
    excerpts = Excerpts(dict(enumerate(task.signals.trials)), 400, 0, SFREQ)
    true = np.nan_to_num(excerpts.true[:, 0])
    for shift in excerpts.shifts(3):
        assert abs(np.corrcoef(true, np.roll(true, shift))[0, 1]) < 0.05
