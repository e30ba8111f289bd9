"""Simulated subjects written in WAY-EEG-GAL's file layout, for tests and benchmarks."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.io import savemat

from premov.config.typed import require
from premov.datasets.simulated import Simulated
from premov.datasets.way_eeg_gal import SIMULATED_TAG
from premov.storage.files import atomic_path

FULL_SIZE = (34,) * 7 + (28,) * 2  # lifts in each series
_REACTION_S, _LED_ON_S = 0.4, 2
_OTHER_BLOCKS = (("emg", 5, 4000), ("env", 2, 500), ("misc", 6, 500))  # name, channels, Hz
_COLUMNS = ("Part", "Run", "Lift", "StartTime", "LEDOn", "tHandStart", "tHandStop")
_KINEMATICS = [
    *(f"A{a}{n} - angle {a} sensor {n}" for a in "erz" for n in range(1, 5)),
    *(f"F{a.upper()}{n} - force {a} plate {n}" for a in "xyz" for n in (1, 2)),
    *(f"P{a}{n} - position {a} sensor {n}" for a in "xyz" for n in range(1, 5)),
    *(f"T{a.upper()}{n} - torque {a} plate {n}" for a in "xyz" for n in (1, 2)),
]


@dataclass(frozen=True, kw_only=True)
class Traits:
    """Irregularities of one series, such as the real ones have.

    ``duration_s`` is its length, reached by lengthening the rests. ``reaction_s`` is the median
    reaction time from the cue to the reach, which then varies between lifts. ``slowest_s`` is the
    reaction time of the middle lift. In ``n_late`` lifts, tHandStart is 1.2 to 1.9 s late.
    """

    duration_s: float | None = None
    reaction_s: float | None = None
    slowest_s: float | None = None
    n_late: int = 0

    def draw(self, n_lifts: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw each lift's reaction time, and the delay of its tHandStart, in s."""
        require(0 <= self.n_late <= n_lifts, "n_late", self.n_late, f"0 to {n_lifts}")
        for key in ("duration_s", "reaction_s", "slowest_s"):
            value = getattr(self, key)
            require(value is None or 0 < value < np.inf, key, value, "a time above 0")
        reactions_s, late_s = np.full(n_lifts, _REACTION_S), np.zeros(n_lifts)
        if self.reaction_s is not None:
            reactions_s = self.reaction_s * rng.lognormal(0, 0.25, n_lifts)
        if self.slowest_s is not None:
            reactions_s[n_lifts // 2] = self.slowest_s
        late_s[rng.permutation(n_lifts)[: self.n_late]] = rng.uniform(1.2, 1.9, self.n_late)
        return reactions_s, late_s


# The second series has the timing of the real HS_P7_S2, and the length of the longest real one.
# The others are invented, to total the maximum of any real subject: 3,700 s and 38 late lifts.
LIKE_P7 = (
    Traits(duration_s=420, reaction_s=0.8, n_late=12),
    Traits(duration_s=660, reaction_s=1.65, slowest_s=6.2, n_late=20),
    Traits(duration_s=400, reaction_s=0.8, n_late=6),
    *[Traits(duration_s=400, reaction_s=0.8)] * 4,
    *[Traits(duration_s=310, reaction_s=0.8)] * 2,
)


def write_way_eeg_gal(
    folder: Path,
    dataset: Simulated,
    lifts: Sequence[int] = FULL_SIZE,
    all_blocks: bool = False,
    traits: Sequence[Traits] | None = None,
) -> None:
    """Write one series per count in ``lifts``, marked so that results are labelled simulated.

    ``all_blocks`` adds ``emg``, ``env`` and ``misc`` blocks of noise, so that a benchmark pays for
    reading past them. ``traits`` has one entry per series, as `LIKE_P7` has for all nine.
    """
    require(dataset.task == "grasp_lift", "data.task", dataset.task, "grasp_lift for this layout")
    if traits is None:
        traits = [Traits()] * len(lifts)
    require(len(traits) == len(lifts), "len(traits)", len(traits), f"{len(lifts)}, one a series")
    for subject in dataset.chosen_subjects():
        participant, rows = int(subject[1:]), []
        for series, (n_lifts, series_traits) in enumerate(zip(lifts, traits, strict=True), 1):
            # `Simulated.record` uses the streams 1 and 2.
            rng = np.random.default_rng([dataset.seed, participant, series, 3])
            reactions_s, lateness_s = series_traits.draw(n_lifts, rng)
            delays_s = np.maximum(reactions_s - _REACTION_S, 0).tolist()
            recording = dataset.record(
                subject, series, n_lifts, delays_s=delays_s, duration_s=series_traits.duration_s
            )
            assert recording.targets is not None
            kin = np.zeros((recording.raw.n_times, len(_KINEMATICS)))
            wrist = [i for i, name in enumerate(_KINEMATICS) if name[:3] in ("Px4", "Py4", "Pz4")]
            kin[:, wrist] = recording.targets.values.T
            eeg = (1e7 * recording.raw.get_data().T).astype(np.float32)
            hs = {"name": SIMULATED_TAG, "participant": participant, "series": series}
            hs |= {"eeg": _block(eeg, recording.raw.ch_names), "kin": _block(kin, _KINEMATICS)}
            if all_blocks:
                for block, n_channels, sfreq in _OTHER_BLOCKS:
                    sig = np.random.default_rng(0).random((len(eeg) * sfreq // 500, n_channels))
                    hs[block] = _block(sig, [f"{block}{i + 1}" for i in range(n_channels)], sfreq)
            _save(folder / f"HS_P{participant}_S{series}.mat", {"hs": hs})
            for trial, reaction_s, late_s in zip(
                recording.trials, reactions_s, lateness_s, strict=True
            ):
                cue = trial.start_s + 1 / 500 - reaction_s  # the files count samples from 1
                start = _LED_ON_S + reaction_s
                stop = start + (trial.stop_s - trial.start_s)
                times_s = [cue, _LED_ON_S, start + late_s, stop]
                rows.append([participant, series, trial.number, *times_s])
        table = {"AllLifts": np.array(rows), "ColNames": np.array(_COLUMNS, object)}
        _save(folder / f"P{participant}_AllLifts.mat", {"P": table})


def _block(sig: np.ndarray, names: Sequence[str], sfreq: int = 500) -> dict[str, object]:
    return {"sig": sig, "names": np.array(names, object), "samplingrate": sfreq}


def _save(path: Path, content: dict[str, object]) -> None:
    with atomic_path(path) as partial, partial.open("wb") as file:
        savemat(file, content)
