"""Recordings after the steps that learn nothing, which every fold can therefore share."""

import json
from collections.abc import Mapping
from dataclasses import asdict, astuple, dataclass, field, replace
from typing import Any

import numpy as np

from premov.channels import near_eyes
from premov.notes import Note
from premov.preprocessing.cache import Arrays
from premov.preprocessing.quality import BadStretch

PROBABILITY = "class probability"  # the unit of a classifier's targets
_ARRAYS = ("band", "broad", "causal", "bridged", "raw")  # of a FilteredRecording


@dataclass(frozen=True, eq=False)
class FilteredRecording:
    """One recording at the decoder's rate, in volts, as float32 [channels, samples].

    ``band`` has been through all the recipe's filters. ``broad`` has only been resampled, and is
    empty unless the recipe learns artefacts from it. ``causal`` is for the audit of a zero-phase
    recipe: ``band`` as filters that read no future sample give it. It is empty otherwise.
    ``bridged`` [samples] is true where the recording was not EEG, and is empty if it all was.
    ``raw`` is kept for a device's decoder alone: the samples as they were read, at its input rate.
    ``echoes`` are channels that a pool has filled in, and that only repeat the others.
    """

    subject: str
    run: str
    name: str
    start_s: float
    band: np.ndarray
    broad: np.ndarray
    causal: np.ndarray
    bridged: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    raw: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.float32))
    echoes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class PreparedTrial:
    """A trial, as the samples ``start:stop`` of its recording.

    ``targets`` [rows, targets] belong to its last samples, and are NaN where they are masked. A
    regression has a row for every sample. A classifier has one row: the class, as one-hot. A
    recording that has no trials is cut into blocks, which stand in for them.

    With ``include_rest``, ``margins`` counts the rows at either end that lie between the trials.
    ``extremes`` [4, channels] are what `variation.extremes` found in the trial.
    """

    recording: FilteredRecording
    number: int
    block: str | None
    start: int
    stop: int
    targets: np.ndarray
    label: str | None = None
    is_block: bool = False
    margins: tuple[int, int] = (0, 0)
    extremes: np.ndarray = field(default_factory=lambda: np.zeros((4, 0)))

    @property
    def in_trial(self) -> slice:
        """The rows of ``targets`` that are the trial itself."""
        return slice(self.margins[0], len(self.targets) - self.margins[1])

    @property
    def own_rows(self) -> slice | None:
        """As `in_trial`, but None for a block, whose edges say nothing about the hand."""
        return None if self.is_block else self.in_trial

    def without_rest(self) -> "PreparedTrial":
        start, stop = self.start + self.margins[0], self.stop - self.margins[1]
        targets = self.targets[self.in_trial]
        return replace(self, start=start, stop=stop, targets=targets, margins=(0, 0))

    def trimmed(self) -> "PreparedTrial":
        """From its first to its last row that has a target."""
        first, last = np.flatnonzero(np.isfinite(self.targets[:, 0]))[[0, -1]]
        return replace(self, margins=(first, len(self.targets) - last - 1)).without_rest()

    def only_eeg(self, samples: np.ndarray) -> np.ndarray:
        """The trial's ``samples`` [channels, stop - start], without those that were bridged."""
        bridged = self.recording.bridged[self.start : self.stop]
        return samples[:, ~bridged] if bridged.any() else samples


@dataclass(frozen=True)
class Layout:
    """What recordings must share to train one decoder. Their rows are ``eeg``, then ``eog``.

    ``eog_inputs`` are EOG channels that count among ``eeg``, since the recipe names them.
    ``rename`` holds the channels' old and new names, as `Recording` does.
    """

    eeg: tuple[str, ...]
    eog: tuple[str, ...]
    raw_sfreq: float
    targets: tuple[str, ...]
    units: tuple[str, ...]
    eog_inputs: tuple[str, ...] = ()
    rename: tuple[tuple[str, str], ...] = ()

    def eye_channels(self) -> list[int]:
        """The rows that the eyes dominate."""
        eog = self.eog + self.eog_inputs
        return [i for i, name in enumerate(self.eeg + self.eog) if name in eog or near_eyes(name)]


@dataclass(frozen=True, eq=False)
class Signals:
    """The usable trials of one or more subjects. Without ``has_trials`` they are blocks.

    ``bad_stretches`` holds what was not EEG, each with the name of its recording. With
    ``include_rest``, the trials reach over the time between them. So they do if the targets are
    ``cues``. One subject's ``landmarks``, by recording, show whether another has the same EEG.
    """

    layout: Layout
    trials: tuple[PreparedTrial, ...]
    has_trials: bool
    simulated: bool
    notes: tuple[Note, ...]
    bad_stretches: tuple[tuple[str, BadStretch], ...] = ()
    include_rest: bool = False
    cues: bool = False
    landmarks: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def classes(self) -> tuple[str, ...]:
        """A classifier's classes, or none."""
        return self.layout.targets if set(self.layout.units) == {PROBABILITY} else ()

    @property
    def problem(self) -> str:
        """What a classifier tells apart, such as ``left vs right``."""
        return " vs ".join(self.classes)

    def with_trials(self, changed: Mapping[int, PreparedTrial]) -> "Signals":
        """With other trials at these positions."""
        return replace(self, trials=tuple(changed.get(i, t) for i, t in enumerate(self.trials)))

    def to_arrays(self) -> Arrays:
        recordings = {
            recording: i
            for i, recording in enumerate(dict.fromkeys(t.recording for t in self.trials))
        }
        header = {
            "layout": asdict(self.layout),
            "recordings": [(p.subject, p.run, p.name, p.start_s) for p in recordings],
            "trials": [
                (
                    recordings[t.recording],
                    t.number,
                    t.block,
                    t.start,
                    t.stop,
                    t.label,
                    t.is_block,
                    t.margins,
                    len(t.targets),
                )
                for t in self.trials
            ],
            "flags": (self.has_trials, self.simulated, self.include_rest, self.cues),
            "notes": [asdict(note) for note in self.notes],
            "bad_stretches": [(name, *astuple(bad)) for name, bad in self.bad_stretches],
            "landmarks": [(name, len(own)) for name, own in self.landmarks.items()],
        }
        return {
            "header": np.array(json.dumps(header)),
            "targets": np.concatenate([trial.targets for trial in self.trials]),
            "extremes": np.array([trial.extremes for trial in self.trials]),
            "landmarks": np.concatenate([np.zeros((0, 3)), *self.landmarks.values()]),
            **{
                f"{k}{i}": getattr(recording, k)
                for recording, i in recordings.items()
                for k in _ARRAYS
            },
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Signals":
        header = json.loads(arrays["header"].item())
        stored: Mapping[str, Any] = arrays
        recordings = [
            FilteredRecording(
                subject, run, name, start_s, **{k: stored[f"{k}{i}"] for k in _ARRAYS}
            )
            for i, (subject, run, name, start_s) in enumerate(header["recordings"])
        ]
        targets = np.split(arrays["targets"], np.cumsum([row[-1] for row in header["trials"]])[:-1])
        trials = []
        for row, y, extremes in zip(header["trials"], targets, arrays["extremes"], strict=True):
            recording, number, block, start, stop, label, is_block, margins, _ = row
            where = recordings[recording], number, block, start, stop
            trials.append(PreparedTrial(*where, y, label, is_block, tuple(margins), extremes))
        layout = Layout(**{key: _as_tuples(value) for key, value in header["layout"].items()})
        has_trials, simulated, *rest_and_cues = header["flags"]
        notes = tuple(Note(**note) for note in header["notes"])
        bad_stretches = tuple(
            (name, BadStretch(start_s, stop_s, reason, tuple(channels)))
            for name, start_s, stop_s, reason, channels in header["bad_stretches"]
        )
        counts = dict(header["landmarks"])
        landmarks = np.split(arrays["landmarks"], np.cumsum(list(counts.values()), dtype=int))
        signals = cls(
            layout, tuple(trials), has_trials, simulated, notes, bad_stretches, *rest_and_cues
        )
        return replace(signals, landmarks=dict(zip(counts, landmarks, strict=False)))


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def stretch(signal: np.ndarray, start: int, stop: int) -> np.ndarray:
    """``signal[:, start:stop]``, with the first and last value standing in beyond the ends."""
    if start >= 0 and stop <= signal.shape[1]:
        return signal[:, start:stop]
    return signal.take(np.arange(start, stop), axis=1, mode="clip")
