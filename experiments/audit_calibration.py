"""How often the audit is wrong, and how often it finds a link, on real background EEG.

    python experiments/audit_calibration.py FOLDER [--draws 200] [--lowpass]

FOLDER holds EDF files of PhysioNet's EEG Motor Movement/Imagery Dataset, at any depth. Each draw
lays simulated reaches at random over that EEG, plants a signal or none, fits mLR and audits it.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.stats import binomtest

from premov.evaluation.audit import audit
from premov.evaluation.folds import Decoded, DecodedFold
from premov.models.least_squares import least_squares
from premov.models.moments import moments
from premov.windows import Windows

SFREQ = 20  # enough for a band that ends at 3 Hz, and it keeps a fit to a millisecond
LAGS = 6  # 0 to 250 ms
N_RUNS, TRIALS_A_RUN, SLOT = 4, 25, 4 * SFREQ
TARGETS = ("x", "y", "z")
CHANNELS = ["F3..", "Fz..", "F4..", "Fc1.", "Fc2.", "C3..", "Cz..", "C4..", "Cp1.", "Cp2.", "Pz.."]
# What is planted, and its SD as a share of the background's.
SCENARIOS = (
    ("nothing", 0.0),
    ("waveform", 0.05),
    ("waveform", 1.0),
    ("stretched waveform", 1.0),
    ("own trajectory", 0.05),
    ("own trajectory", 0.1),
    ("own trajectory", 0.3),
)
SPLITS = ("holdout", "kfold", "leave_one_run_out", "repeated holdout", "50 folds", "blocks")


def read_background(folder: Path, highpass_hz: float | None = 0.5) -> list[np.ndarray]:
    """Each file as [samples, channels]: average reference, up to 3 Hz, z-scored."""
    runs = []
    for file in sorted(folder.rglob("*.edf")):
        raw = mne.io.read_raw_edf(file, preload=True, verbose="error")
        if raw.duration >= TRIALS_A_RUN * SLOT / SFREQ:
            raw.set_eeg_reference(verbose="error").pick(CHANNELS)
            eeg = raw.filter(highpass_hz, 3, verbose="error").get_data().T
            eeg = eeg[:: round(raw.info["sfreq"] / SFREQ)]
            runs.append((eeg - eeg.mean(axis=0)) / eeg.std(axis=0))
    if len(runs) < N_RUNS:
        raise SystemExit(f"{folder} holds fewer than {N_RUNS} two-minute EDF files.")
    return runs


def reach(n_samples: int, size: np.ndarray | float = 1.0, skew: float = 1.0) -> np.ndarray:
    """[samples, 3]: x goes out and stays, y goes out and back, and z swings both ways."""
    phase = np.linspace(0, 1, n_samples) ** skew
    out = (1 - np.cos(np.pi * phase)) / 2
    return size * np.column_stack([out, np.sin(np.pi * phase) ** 2, np.sin(2 * np.pi * phase) / 2])


def simulate(
    background: Sequence[np.ndarray], planted: str, gain: float, rng: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each trial's EEG [channels, samples] and its trajectory. Longer reaches go further."""
    mixing = rng.normal(size=(len(TARGETS), len(CHANNELS)))
    mixing *= gain / (reach(SLOT) @ mixing).std()
    waveform = np.pad(reach(2 * SFREQ), ((0, SLOT), (0, 0)), mode="edge")
    trials = []
    for run in rng.choice(len(background), N_RUNS, replace=False):
        eeg = np.roll(background[run], rng.integers(len(background[run])), axis=0)
        for slot in range(TRIALS_A_RUN):
            n = rng.integers(int(1.2 * SFREQ), 3 * SFREQ)
            size = (n / (2 * SFREQ)) ** 0.3 * rng.normal(1, 0.25, len(TARGETS))
            true = reach(n, size, skew=rng.lognormal(0, 0.2))
            source = {"waveform": waveform[:n], "stretched waveform": reach(n)}.get(planted, true)
            start = slot * SLOT + rng.integers(SLOT - n - LAGS)
            piece = eeg[start : start + n + LAGS - 1].copy()
            piece[LAGS - 1 :] += source @ mixing
            trials.append((piece.T, true))
    return trials


def decode(
    trials: Sequence[tuple[np.ndarray, np.ndarray]], split: str, rng: np.random.Generator
) -> list[DecodedFold]:
    """Fit each fold with the solver behind ``model=mlr``, and predict its test trials."""
    n = len(trials)
    tests = {
        "holdout": [rng.permutation(n)[:30]],
        "repeated holdout": [rng.permutation(n)[:30] for _ in range(5)],
        "leave_one_run_out": np.split(np.arange(n), N_RUNS),
        "kfold": np.split(rng.permutation(n), 10),
        "50 folds": np.split(np.arange(n), 50),
        "blocks": np.split(np.arange(n), 5),
    }[split]
    windows = Windows.stack([eeg for eeg, _ in trials], [true for _, true in trials], LAGS)
    everything = moments(windows)
    lagged = sliding_window_view(windows.signal, LAGS, axis=0).transpose(0, 2, 1)
    lagged = lagged.reshape(len(lagged), -1).astype(float)  # [windows, lags x channels]
    folds = []
    for name, test in enumerate(tests):
        train = np.setdiff1d(np.arange(n), test)
        sums = everything - moments(windows.subset(test))
        weights = least_squares(sums)
        bias = (sums.y - sums.x.ravel() @ weights) / sums.n
        decoded = []
        for i in test:
            true, run = trials[i][1], str(i // TRIALS_A_RUN)
            predicted = lagged[slice(*windows.trials[i])] @ weights + bias
            decoded.append(Decoded("s", run, run, i, np.arange(len(true)) / SFREQ, true, predicted))
        folds.append(DecodedFold(str(name), tuple(trials[i][1] for i in train), (), tuple(decoded)))
    return folds


def audit_draws(
    background: Sequence[np.ndarray], planted: str, gain: float, split: str, n_draws: int
) -> pd.DataFrame:
    """The audit's rows for each seeded ``draw``."""
    tables = []
    for draw in range(n_draws):
        rng = np.random.default_rng(draw)
        folds = decode(simulate(background, planted, gain, rng), split, rng)
        table, _ = audit(folds, TARGETS, has_trials=split != "blocks", seed=draw)
        tables.append(table.assign(draw=draw))
    return pd.concat(tables, ignore_index=True)


def summarise(rows: pd.DataFrame, planted: str) -> dict[str, str]:
    """A draw counts as false if any of its three targets claims more than was planted."""
    allowed = {"nothing": ["none"], "own trajectory": list(rows.verdict)}
    false = ~rows.verdict.isin(allowed.get(planted, ["none", "timing"]))
    by_draw = false.groupby(rows.draw).any()
    low, high = binomtest(int(by_draw.sum()), len(by_draw)).proportion_ci()
    rate = f"{by_draw.mean():.1%} ({low:.1%}-{high:.1%})"
    return {
        "r": f"{rows.r.mean():.2f}",
        "false draws (95% CI)": "" if planted == "own trajectory" else rate,
        **{v: f"{(rows.verdict == v).mean():.1%}" for v in ("none", "timing", "trial_specific")},
        **{f"{p}<=.05": f"{(rows[p] <= 0.05).mean():.1%}" for p in ("p_timing_raw", "p_trial_raw")},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--splits", nargs="+", choices=SPLITS, default=SPLITS[:2])
    parser.add_argument("--lowpass", action="store_true", help="keep the EEG's drift below 0.5 Hz")
    parser.add_argument("--planted", nargs="+", choices=dict(SCENARIOS), default=dict(SCENARIOS))
    args = parser.parse_args()
    background = read_background(args.folder, None if args.lowpass else 0.5)
    scenarios = [(planted, gain) for planted, gain in SCENARIOS if planted in args.planted]
    rows = [
        {"split": split, "planted": planted, "gain": gain}
        | summarise(audit_draws(background, planted, gain, split, args.draws), planted)
        for split in args.splits
        for planted, gain in scenarios
    ]
    print(f"Simulated reaches on real background EEG, {args.draws} draws a row")
    print(pd.DataFrame(rows).to_string(index=False))


if __name__ == "__main__":
    main()
