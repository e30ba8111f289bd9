"""How often the audit is wrong, and how often it finds a link, on real background EEG.

    python experiments/audit_calibration.py FOLDER [--draws 200] [--model premovnet_mlp]

FOLDER holds EDF files of PhysioNet's EEG Motor Movement/Imagery Dataset, at any depth. Each draw
lays simulated movements at random over that EEG, plants a signal or none, decodes and audits.
"""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from audit_scenarios import (
    CHANNELS,
    LAGS,
    SFREQ,
    TARGETS,
    Run,
    Scenario,
    read_background,
    simulate,
)
from numpy.lib.stride_tricks import sliding_window_view
from scipy.stats import binomtest

import premov
from premov.evaluation.audit.verdicts import audit
from premov.evaluation.decoded import Decoded, DecodedFold, Movement
from premov.folds.windows import Windows
from premov.solvers.least_squares import least_squares
from premov.solvers.moments import moments

UNITS = ("cm",) * len(TARGETS)
RUNGS = {"none": 0, "timing": 1, "tracking": 1, "condition": 2, "trial_specific": 3}
SPLITS = ("holdout", "kfold", "leave_one_run_out", "repeated holdout", "50 folds")
# The first of each group is its hardest test, and is all that --brief runs.
GROUPS = (
    [Scenario("one reach", "nothing", 0, d) for d in ("waves", "none", "fast waves", "walks")],
    [
        Scenario("one reach", "stretched waveform", 1),
        Scenario("one reach", "waveform", 0.05),
        *(Scenario("one reach", "waveform", 1, d) for d in ("none", "waves")),
        *(Scenario("one reach", "stretched waveform", 1, d) for d in ("waves", "walks", "gains")),
    ],
    [
        Scenario("two sides", "kind", 1),
        Scenario("two sides", "kind", 0.1),
        *(Scenario("two sides", "kind", 1, d) for d in ("waves", "gains")),
        Scenario("eight targets", "kind", 1),
    ],
    [
        *(Scenario("one reach", "trajectory", size) for size in (0.3, 0.1)),
        Scenario("one reach", "trajectory", 1, "waves"),
        Scenario("two sides", "trajectory", 0.3),
    ],
    [Scenario("free", "nothing", 0, d) for d in ("waves", "none", "fast waves", "walks")],
    [Scenario("free", "trajectory", size) for size in (0.1, 0.03)],
)


def decode(runs: Sequence[Run], split: str, rng: np.random.Generator) -> list[DecodedFold]:
    """Fit each fold with the solver behind ``model=mlr``, and predict its test trials."""
    trials = [(str(i), run, rows) for i, run in enumerate(runs) for rows in run.trials]
    moved = [
        Movement(position=i, run=name, true=run.hand[rows])
        for i, (name, run, rows) in enumerate(trials)
    ]
    n = len(trials)
    tests = {
        "holdout": [np.arange(round(0.7 * n), n)],
        "repeated holdout": [rng.permutation(n)[: round(0.3 * n)] for _ in range(5)],
        "leave_one_run_out": np.split(np.arange(n), len(runs)),
        "kfold": np.split(np.arange(n), 10),
        "50 folds": np.array_split(rng.permutation(n), min(n, 50)),
    }[split]
    eeg = [run.eeg[rows.start - LAGS + 1 : rows.stop].T for _, run, rows in trials]
    windows = Windows.stack(eeg, [trial.true for trial in moved], LAGS)
    everything = moments(windows)
    lagged = sliding_window_view(windows.signal, LAGS, axis=0).transpose(0, 2, 1)
    lagged = lagged.reshape(len(lagged), -1).astype(float)  # [windows, lags x channels]
    folds = []
    for name, test in enumerate(tests):
        sums = everything - moments(windows.subset(test))
        weights = least_squares(sums)
        bias = (sums.y - sums.x.ravel() @ weights) / sums.n
        decoded = tuple(
            Decoded(
                **vars(moved[i]),
                recording=moved[i].run,
                trial=i,
                time_s=np.arange(len(moved[i].true)) / SFREQ,
                predicted=lagged[slice(*windows.trials[i])] @ weights + bias,
            )
            for i in test
        )
        learned_from = tuple(moved[i] for i in np.setdiff1d(np.arange(n), test))
        folds.append(DecodedFold(str(name), learned_from, (), decoded))
    return folds


def train(runs: Sequence[Run], has_trials: bool, model: str, split: str, seed: int) -> pd.DataFrame:
    """The audit of a whole `premov.train`, with no filter of its own."""
    recordings = []
    for i, run in enumerate(runs):
        info = mne.create_info(CHANNELS, SFREQ, "eeg")
        raw = mne.io.RawArray(1e-5 * run.eeg.T, info, verbose="error")
        times_s = [(rows.start / SFREQ, rows.stop / SFREQ) for rows in run.trials if has_trials]
        trials = tuple(premov.Trial(n, *edges) for n, edges in enumerate(times_s))
        targets = premov.Targets(run.hand.T, TARGETS, UNITS)
        recordings.append(premov.Recording(raw, "1", str(i), str(i), targets, trials))
    changes = {"preprocess.sfreq": None, "preprocess.band_hz": [None, None], "seed": seed}
    changes |= {"split.test_fraction": 0.3, "split.n_folds": 10}
    changes |= {"report": False, "cache": False, "checkpoint_dir": None}
    settings = premov.configure(model=model, preprocess="iackd", split=split).replace(changes)
    with tempfile.TemporaryDirectory() as folder:
        return premov.train(premov.InMemory(recordings=recordings), settings, folder).table("audit")


def audit_draws(
    background: Sequence[np.ndarray],
    scenario: Scenario,
    split: str,
    n_draws: int,
    model: str = "mlr",
) -> pd.DataFrame:
    """The audit's rows for each seeded ``draw``."""
    tables, has_trials = [], scenario.hand != "free"
    for draw in range(n_draws):
        rng = np.random.default_rng(draw)
        runs = simulate(background, scenario, rng)
        if model == "mlr":
            folds = decode(runs, split, rng)
            table, _ = audit(folds, TARGETS, UNITS, has_trials=has_trials, seed=draw)
        else:
            table = train(runs, has_trials, model, split, draw)
        tables.append(table.assign(draw=draw))
    return pd.concat(tables, ignore_index=True)


def summarise(rows: pd.DataFrame, scenario: Scenario) -> str:
    """A draw counts as false if any of its three targets claims more than was planted."""
    false = (rows.verdict.map(RUNGS) > RUNGS[scenario.right_verdict]).groupby(rows.draw).any()
    low, high = binomtest(int(false.sum()), len(false)).proportion_ci()
    right = (rows.verdict == scenario.right_verdict).mean()
    return (
        f"r {rows.r.mean():5.2f}, {scenario.right_verdict} {right:.0%}, "
        f"false draws {false.mean():.1%} ({low:.1%}-{high:.1%})"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--model", default="mlr", help="any other goes through premov.train")
    parser.add_argument("--splits", nargs="+", choices=SPLITS, default=SPLITS[:2])
    parser.add_argument("--lowpass", action="store_true", help="keep the EEG below 0.5 Hz")
    parser.add_argument("--brief", action="store_true", help="one scenario for each question")
    args = parser.parse_args()
    background = read_background(args.folder, None if args.lowpass else 0.5)
    print(f"Simulated movements on real background EEG, {args.model}, {args.draws} draws a row")
    for group in GROUPS:
        for scenario in group[:1] if args.brief else group:
            for split in args.splits:
                rows = audit_draws(background, scenario, split, args.draws, args.model)
                described = ", ".join(map(str, [*vars(scenario).values(), split]))
                print(f"{described:<60} {summarise(rows, scenario)}", flush=True)


if __name__ == "__main__":
    main()
