"""How often the cautions about eyes and muscles are missed, or false, on real background EEG.

    python experiments/caution_calibration.py FOLDER [--seeds 2] [--rows blinks jaw]

FOLDER holds a folder for each person, with three runs of PhysioNet's EEG Motor Movement/Imagery
Dataset. A made-up effort is planted in that EEG, through one source, and the last run is the test.
"""

import argparse
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from scipy import signal

import premov
from premov.channels import scalp_positions

SFREQ, N_SAMPLES = 160, 120 * 160
CAP = [
    *("Fp1", "Fp2", "AF3", "AF4", "F7", "F3", "Fz", "F4", "F8", "FC5", "FC1", "FC2", "FC6", "T7"),
    *("C3", "Cz", "C4", "T8", "CP5", "CP1", "CP2", "CP6", "P7", "P3", "Pz", "P4", "P8", "O1", "O2"),
]


def field(centre: str, reach_cm: float) -> np.ndarray:
    """How strongly each electrode picks up a source, which is half as much ``reach_cm`` away."""
    distances_cm = 100 * np.linalg.norm(scalp_positions(CAP) - scalp_positions([centre]), axis=1)
    return 1 / (1 + (distances_cm / reach_cm) ** 2)


def noise(rng: np.random.Generator, low_hz: float, high_hz: float) -> np.ndarray:
    band = signal.butter(4, [low_hz, high_hz], "bandpass", fs=SFREQ, output="sos")
    values = signal.sosfiltfilt(band, rng.normal(size=3 * N_SAMPLES))[N_SAMPLES:-N_SAMPLES]
    return values / values.std()


# Each source gives microvolts [channels, samples], from an effort [samples] between 0 and 1.
Source = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def glances(effort: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With each effort the eyes look to a side, which is drawn anew."""
    bout = np.cumsum(np.diff(effort > 0.1, prepend=False))
    gaze = rng.choice([-1, 1], bout[-1] + 1)[bout] * effort
    return 400 * np.outer(field("AF7", 6) - field("AF8", 6), gaze)


def blinks(effort: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The person blinks about twice a second during an effort, and not at rest."""
    starts = rng.random(N_SAMPLES) < 2 * effort / SFREQ
    return 200 * np.outer(field("Fpz", 6), np.convolve(starts, np.hanning(40), "same"))


def muscles(size_uv: float, *centres: str) -> Source:
    return lambda effort, rng: sum(
        size_uv * np.outer(field(centre, 4), noise(rng, 12, 75) * effort) for centre in centres
    )


def rhythm(centre: str, low_hz: float, high_hz: float) -> Source:
    return lambda effort, rng: np.outer(
        30 * field(centre, 5), noise(rng, low_hz, high_hz) * (1 - 0.8 * effort)
    )


def potential(effort: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return -40 * np.outer(field("C3", 5), np.roll(effort, -16))


def potential_and_jaw(effort: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return potential(effort, rng) + muscles(30, "T7", "T8")(effort, rng)


@dataclass(frozen=True)
class Row:
    source: Source
    models: tuple[str, ...]
    caution: str = ""


BOTH = ("fusion_net", "sequence_net")
ROWS = {
    "glances": Row(glances, ("premovnet_mlp", "sequence_net"), "eyes"),
    "blinks": Row(blinks, ("ridge", *BOTH), "eyes"),
    "jaw": Row(muscles(30, "T7", "T8"), BOTH, "muscle"),
    "neck": Row(muscles(12, "PO9", "PO10"), ("fusion_net",), "muscle"),
    "mu": Row(rhythm("C3", 9, 13), BOTH),
    "beta": Row(rhythm("C3", 16, 28), ("fusion_net",)),
    "beta at the edge": Row(rhythm("T7", 16, 28), ("fusion_net",)),
    "slow potential": Row(potential, ("premovnet_mlp", "fusion_net")),
    "slow potential and jaw": Row(potential_and_jaw, ("ridge",)),
}


def planted(person: Path, source: Source, seed: int) -> premov.InMemory:
    rng, recordings = np.random.default_rng([seed, *person.name.encode()]), []
    for file in sorted(person.glob("*.edf"))[-3:]:
        raw = mne.io.read_raw_edf(file, verbose="error")
        mne.datasets.eegbci.standardize(raw)
        effort = 1 / (1 + np.exp(-4 * noise(rng, 0.15, 0.5)))
        eeg = raw.get_data(CAP, stop=N_SAMPLES) + 1e-6 * source(effort, rng)
        raw = mne.io.RawArray(eeg, mne.create_info(CAP, SFREQ, "eeg"), verbose="error")
        targets = premov.Targets(effort[None], ("effort",), ("",))
        recordings.append(premov.Recording(raw, person.name, file.stem, file.stem, targets))
    return premov.InMemory(recordings=recordings)


def settings(model: str, seed: int) -> premov.Settings:
    keys = {"preprocess.ica": "none", "split.test_fraction": 0.333, "seed": seed}
    keys |= {"report": False, "checkpoint_dir": None}
    presets = {"data": "files", "model": model, "preprocess": "causal", "trainer": "fast"}
    return premov.configure(**presets).replace(keys)


def draw(person: Path, source: Source, model: str, seed: int) -> pd.Series:
    """The audit's row for one person and seed."""
    with tempfile.TemporaryDirectory() as folder:
        run = premov.train(planted(person, source, seed), settings(model, seed), folder)
        return run.table("audit").fillna({"cautions": ""}).iloc[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    args = parser.parse_args()
    people = sorted({file.parent for file in args.folder.rglob("*.edf")})
    print(f"Simulated sources on the real EEG of {len(people)} people, {args.seeds} seeds")
    for name in args.rows:
        row = ROWS[name]
        for model in row.models:
            draws = [draw(one, row.source, model, i) for one in people for i in range(args.seeds)]
            linked = pd.DataFrame(draws).query("verdict != 'none'")
            counts = {word: linked.cautions.str.contains(word).sum() for word in ("eyes", "muscle")}
            print(
                f"{name:<24}{model:<15}right: {row.caution or 'neither':<8}r {linked.r.mean():.2f}"
                f", of {len(linked)} linked: {counts['eyes']} eyes, {counts['muscle']} muscle",
                flush=True,
            )


if __name__ == "__main__":
    main()
