"""Made-up movements with a known link to the EEG, laid over a background of real EEG."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import mne
import numpy as np
from scipy import signal

SFREQ = 20  # enough for a band that ends at 3 Hz, and it keeps a fit to a millisecond
LAGS = 6  # 0 to 250 ms
N_RUNS, TRIALS_A_RUN, SLOT = 4, 25, 4 * SFREQ
N_SAMPLES = TRIALS_A_RUN * SLOT
TARGETS = ("x", "y", "z")
CHANNELS = ["F3..", "Fz..", "F4..", "Fc1.", "Fc2.", "C3..", "Cz..", "C4..", "Cp1.", "Cp2.", "Pz.."]


@dataclass(frozen=True)
class Scenario:
    """What the hand does, what of it the EEG holds, and what drifts with no link to anything.

    ``size`` is the planted signal's SD as a share of the background's.
    """

    hand: Literal["one reach", "two sides", "eight targets", "free"]
    planted: Literal["nothing", "waveform", "stretched waveform", "kind", "trajectory"]
    size: float = 0.0
    drift: Literal["none", "waves", "fast waves", "walks", "gains"] = "none"

    @property
    def right_verdict(self) -> str:
        if self.planted == "trajectory":
            return "tracking" if self.hand == "free" else "trial_specific"
        return {"nothing": "none", "kind": "condition"}.get(self.planted, "timing")


@dataclass(frozen=True)
class Run:
    """``eeg`` [samples, channels], ``hand`` [samples, 3], and each trial's or block's samples."""

    eeg: np.ndarray
    hand: np.ndarray
    trials: list[slice]


def read_background(folder: Path, highpass_hz: float | None = 0.5) -> list[np.ndarray]:
    """Each file as [samples, channels]: average reference, up to 3 Hz, z-scored."""
    runs = []
    for file in sorted(folder.rglob("*.edf")):
        raw = mne.io.read_raw_edf(file, preload=True, verbose="error")
        if raw.duration >= 1.1 * N_SAMPLES / SFREQ:
            raw.set_eeg_reference(verbose="error").pick(CHANNELS)
            eeg = raw.filter(highpass_hz, 3, verbose="error").get_data().T
            eeg = eeg[:: round(raw.info["sfreq"] / SFREQ)]
            runs.append((eeg - eeg.mean(axis=0)) / eeg.std(axis=0))
    if len(runs) < N_RUNS:
        raise SystemExit(f"{folder} holds fewer than {N_RUNS} two-minute EDF files.")
    return runs


def reach(n_samples: int, skew: float = 1.0) -> np.ndarray:
    """[samples, 3]: x goes out and stays, y goes out and back, and z swings both ways."""
    phase = np.linspace(0, 1, n_samples) ** skew
    out = (1 - np.cos(np.pi * phase)) / 2
    return np.column_stack([out, np.sin(np.pi * phase) ** 2, np.sin(2 * np.pi * phase) / 2])


def simulate(
    background: Sequence[np.ndarray], scenario: Scenario, rng: np.random.Generator
) -> list[Run]:
    mixing = rng.normal(size=(len(TARGETS), len(CHANNELS)))
    mixing *= scenario.size / (reach(SLOT) @ mixing).std()
    runs = []
    for chosen in rng.choice(len(background), N_RUNS, replace=False):
        start = rng.integers(len(background[chosen]) - N_SAMPLES)
        eeg = background[chosen][start : start + N_SAMPLES]
        hand, source, trials = (_free if scenario.hand == "free" else _reaches)(scenario, rng)
        if scenario.drift == "gains":  # the hand tires, and the signal fades or grows
            hand, source = (part * (1 + 0.3 * _drift("waves", 1, rng)) for part in (hand, source))
        elif scenario.drift != "none":
            eeg = eeg + 6 * _drift(scenario.drift, len(CHANNELS), rng)
            hand = hand + 0.25 * _drift(scenario.drift, len(TARGETS), rng)
        runs.append(Run(eeg + source @ mixing, hand, trials))
    return runs


def _reaches(
    scenario: Scenario, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, list[slice]]:
    """The hand, what the EEG holds of it, and the trials. Longer reaches go further."""
    hand, source, trials = np.zeros((N_SAMPLES, 3)), np.zeros((N_SAMPLES, 3)), []
    waveform = np.pad(reach(2 * SFREQ), ((0, SLOT), (0, 0)), mode="edge")
    for slot in range(TRIALS_A_RUN):
        n = rng.integers(int(1.2 * SFREQ), 3 * SFREQ)
        start = slot * SLOT + LAGS + rng.integers(SLOT - n - LAGS)
        trials.append(slice(start, start + n))
        signs = rng.choice([-1, 1], 3)
        kind = {"one reach": 1, "two sides": signs[0], "eight targets": signs}[scenario.hand]
        size = (n / (2 * SFREQ)) ** 0.3 * rng.normal(1, 0.25, 3)
        hand[trials[-1]] = kind * size * reach(n, skew=rng.lognormal(0, 0.2))
        typical = {"waveform": waveform[:n], "stretched waveform": reach(n)}
        typical["kind"] = kind * reach(n)
        source[trials[-1]] = typical.get(scenario.planted, hand[trials[-1]])
    return hand, source, trials


def _free(_: Scenario, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, list[slice]]:
    """x wanders slowly, y quickly, and z flexes in bursts, as a finger does."""

    def wander(low_hz: float, high_hz: float) -> np.ndarray:
        band = signal.butter(2, [low_hz, high_hz], "bandpass", fs=SFREQ, output="sos")
        noise = signal.sosfiltfilt(band, rng.normal(size=3 * N_SAMPLES))[N_SAMPLES:-N_SAMPLES]
        return noise / noise.std()

    bursts = np.maximum(wander(0.05, 0.2) - 0.8, 0) * (1 + np.tanh(wander(1, 2)))
    hand = np.column_stack([wander(0.05, 0.3), wander(0.2, 1), bursts / bursts.std()]) / 2
    period = N_SAMPLES // 10  # the blocks that premov cuts
    return (
        hand,
        hand,
        [slice(i + LAGS, i + period - 2 * SFREQ) for i in range(0, N_SAMPLES, period)],
    )


def _drift(kind: str, n: int, rng: np.random.Generator) -> np.ndarray:
    """[samples, n] of about unit size: random walks, or waves of 100-500 s or of 20-50 s."""
    if kind == "walks":
        return rng.normal(0, np.sqrt(3 / N_SAMPLES), (N_SAMPLES, n)).cumsum(axis=0)
    hz = rng.uniform(0.02, 0.05, n) if kind == "fast waves" else rng.uniform(0.002, 0.01, n)
    return np.sin(2 * np.pi * (np.arange(N_SAMPLES)[:, None] / SFREQ * hz + rng.random(n)))
