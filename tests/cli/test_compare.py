from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

from premov import Dataset, PremovError, Recording, Targets, Trial, configure, train
from premov.cli.runs import compare_command


@dataclass(frozen=True, kw_only=True)
class Delayed(Dataset):
    """The hand follows one channel of white noise 100 ms later."""

    name = "delayed"

    def find_subjects(self):
        return ["1", "2"]

    def load(self, subject):
        eeg = np.random.default_rng(int(subject)).normal(0, 1e-5, (3, 4000))
        raw = mne.io.RawArray(eeg, mne.create_info(["C3", "Cz", "C4"], 100, "eeg"), verbose=False)
        hand = Targets(np.roll(eeg[:1], 10) * 1e6, ("x",), ("mm",))
        trials = tuple(Trial(i, i, i + 0.9) for i in range(1, 39))
        return [Recording(raw, subject, "1", "run1", hand, trials, simulated=True)]


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    unfiltered = {"preprocess.band_hz": [None, None], "preprocess.channels": None}
    for model in ("mlr", "ridge"):
        for lag_ms in (50, 150):
            for subject in "12":
                changes = {"window.lag_ms": lag_ms, "seed": len(model), "checkpoint_dir": None}
                settings = configure(model=model, preprocess="iackd", data="")
                settings = settings.replace(unfiltered | changes | {"report": False})
                train(Delayed(subjects=(subject,)), settings, folder / f"{model}{lag_ms}{subject}")
    return folder


def compare(*paths, out=None, force=False):
    compare_command(Namespace(paths=list(paths), out=out, metric=None, baseline="mlr", force=force))


def test_a_trained_sweep_is_pooled_paired_and_shows_the_planted_lag(sweep, capsys):
    compare(sweep, sweep / "mlr501", out=Path("out"))
    summary = pd.read_csv("out/summary.csv")
    assert list(summary["mean"]) == pytest.approx([0, 1, 0, 1], abs=0.1)
    assert list(summary[summary.best]["window.lag_ms"]) == [150]
    assert list(pd.read_csv("out/differences.csv").n) == [2, 2]
    assert len(pd.read_csv("out/scores.csv")) == 8
    printed = capsys.readouterr().out
    assert "Test r (simulated data)" in printed and printed.endswith("Report: out/report.html\n")
    assert len(printed.splitlines()) < 20
    paper = Path("out/paper.tex").read_text("utf-8")
    assert "simulated EEG (dataset delayed) of 2 subjects" in paper


def test_fewer_training_minutes_pair_with_all_of_them(sweep):
    settings = configure(model="ridge", preprocess="iackd", data="").replace(
        {"preprocess.band_hz": [None, None], "preprocess.channels": None, "window.lag_ms": 150}
        | {"split.train_minutes": 0.2, "checkpoint_dir": None, "report": False, "audit": False}
    )
    train(Delayed(), settings, "short")
    compare(*sweep.glob("*150?"), Path("short"), out=Path("out"))
    overall = pd.read_csv("out/overall.csv").set_index("label")
    assert list(overall.n[["ridge, 0.2 min", "ridge, all data"]]) == [2, 2]
    assert list(pd.read_csv("out/learning_curve.csv").minutes) == [np.inf, 0.2, np.inf]


def test_nothing_is_overwritten_unasked(sweep):
    one = sweep / "mlr501"
    compare(one)
    compare(one)
    first, _ = Path("outputs/compare").iterdir()
    with pytest.raises(PremovError, match="--force"):
        compare(one, out=first)
    compare(one, sweep / "ridge501", out=first, force=True)
    assert list(pd.read_csv(first / "differences.csv").unit) == ["trials"]
    with pytest.raises(PremovError, match="is a run"):
        compare(one, out=one, force=True)
