"""Filtered recordings and their trials. Nothing in them is fitted, so all folds share them."""

import json
from collections.abc import Mapping
from dataclasses import asdict, astuple, dataclass, field, replace
from typing import Any

import numpy as np

from premov.channels import near_eyes, peripheral_channels
from premov.checks.copies import Landmarks
from premov.notes import Note
from premov.preprocessing.cache import Arrays
from premov.preprocessing.screening import BadStretch

PROBABILITY = "class probability"  # the unit of a classifier's targets
UNLABELLED = ("(unlabelled)",)  # the placeholder targets of EEG that has none
_ARRAYS = ("band", "broad", "causal", "bridged", "raw")  # of a FilteredRecording


@dataclass(frozen=True, eq=False)
class FilteredRecording:
    """One recording at the decoder's rate, in volts, as float32 [channels, samples].

    ``band`` has been through all the recipe's filters. ``broad`` has only been resampled, and is
    empty unless the recipe fits artefact removal on it. ``causal`` is ``band`` with causal filters,
    for the audit of a zero-phase recipe, and is empty otherwise. ``bridged`` [samples] masks the
    samples that were not EEG, and is empty if there are none. ``raw`` holds the unfiltered samples
    at the input rate, for a device's decoder only. ``interpolated_channels`` were interpolated for
    a pool, and are linear combinations of the others.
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
    interpolated_channels: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class PreparedTrial:
    """A trial, as the samples ``start:stop`` of its recording.

    ``targets`` [rows, targets] belong to its last samples, and are NaN where they are masked. A
    regression has a row for every sample. A classifier has one row: the class, as one-hot. A
    recording that has no trials is cut into blocks, which serve as trials.

    With ``include_rest``, ``margins`` counts the rows at either end that lie between the trials.
    ``extremes`` [4, channels] are the trial's `variation.extremes`.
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
    def trial_span(self) -> slice | None:
        """As `in_trial`, but None for a block, whose edges are unrelated to the movement."""
        return None if self.is_block else self.in_trial

    def without_rest(self) -> "PreparedTrial":
        start = self.start + self.margins[0]
        stop = self.stop - self.margins[1]
        targets = self.targets[self.in_trial]
        return replace(self, start=start, stop=stop, targets=targets, margins=(0, 0))

    def trimmed(self) -> "PreparedTrial":
        """Return the trial cropped to the span from its first to its last valid target."""
        first, last = np.flatnonzero(np.isfinite(self.targets[:, 0]))[[0, -1]]
        return replace(self, margins=(first, len(self.targets) - last - 1)).without_rest()

    def drop_bridged(self, samples: np.ndarray) -> np.ndarray:
        """Return the trial's ``samples`` [channels, stop - start] without the bridged ones."""
        bridged = self.recording.bridged[self.start : self.stop]
        return samples[:, ~bridged] if bridged.any() else samples


@dataclass(frozen=True)
class Layout:
    """What recordings must share to train one decoder. Their rows are ``eeg``, then ``eog``.

    ``eog_inputs`` are EOG channels that count among ``eeg``, since the recipe names them.
    ``rename`` holds the channels' old and new names, as `Recording` does. With ``has_classes``,
    the ``targets`` are the names of a classifier's classes. With ``has_features``, the channels in
    ``eeg`` are not scalp EEG, whatever their names.
    """

    eeg: tuple[str, ...]
    eog: tuple[str, ...]
    raw_sfreq: float
    targets: tuple[str, ...]
    units: tuple[str, ...]
    eog_inputs: tuple[str, ...] = ()
    rename: tuple[tuple[str, str], ...] = ()
    has_classes: bool = False
    has_features: bool = False

    def with_classes(self, classes: tuple[str, ...]) -> "Layout":
        units = (PROBABILITY,) * len(classes)
        return replace(self, targets=classes, units=units, has_classes=True)

    def eye_channels(self) -> list[int]:
        """Return the indices of the channels that eye activity dominates."""
        if self.has_features:
            return []
        eog = self.eog + self.eog_inputs
        return [i for i, name in enumerate(self.eeg + self.eog) if name in eog or near_eyes(name)]

    def edge_channels(self) -> list[int]:
        """Return the indices of the channels that lie over the face, jaw and neck muscles."""
        return [] if self.has_features else peripheral_channels(self.eeg)


@dataclass(frozen=True, eq=False)
class Signals:
    """The usable trials of one or more subjects. Without ``has_trials`` they are blocks.

    ``bad_stretches`` holds the stretches that were not EEG, each with its recording's name. With
    ``include_rest``, or if the targets are ``cues``, the trials extend over the rest between them.
    ``landmarks``, by recording, serve to detect EEG that is duplicated between subjects.
    """

    layout: Layout
    trials: tuple[PreparedTrial, ...]
    has_trials: bool
    simulated: bool
    notes: tuple[Note, ...]
    bad_stretches: tuple[tuple[str, BadStretch], ...] = ()
    include_rest: bool = False
    cues: bool = False
    landmarks: Mapping[str, Landmarks] = field(default_factory=dict)

    @property
    def classes(self) -> tuple[str, ...]:
        """A classifier's classes, or none."""
        return self.layout.targets if self.layout.has_classes else ()

    @property
    def has_targets(self) -> bool:
        return self.layout.targets != UNLABELLED

    @property
    def problem(self) -> str:
        """The classification problem, such as ``left vs right``."""
        return " vs ".join(self.classes)

    def with_trials(self, changed: Mapping[int, PreparedTrial]) -> "Signals":
        """Return a copy with the trials at these indices replaced."""
        return replace(self, trials=tuple(changed.get(i, t) for i, t in enumerate(self.trials)))

    def to_arrays(self) -> Arrays:
        """Serialise the signals for the cache."""
        recordings = {
            recording: i
            for i, recording in enumerate(dict.fromkeys(t.recording for t in self.trials))
        }
        header = {
            "layout": asdict(self.layout),
            "recordings": [(r.subject, r.run, r.name, r.start_s) for r in recordings],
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
            "notes": [note.to_row() for note in self.notes],
            "bad_stretches": [(name, *astuple(bad)) for name, bad in self.bad_stretches],
            "landmarks": [(name, marks.channels) for name, marks in self.landmarks.items()],
        }
        return {
            "header": np.array(json.dumps(header)),
            "targets": np.concatenate([trial.targets for trial in self.trials]),
            "extremes": np.array([trial.extremes for trial in self.trials]),
            **{f"peaks{i}": marks.peaks for i, marks in enumerate(self.landmarks.values())},
            **{f"waves{i}": marks.waves for i, marks in enumerate(self.landmarks.values())},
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
            location = recordings[recording], number, block, start, stop
            trials.append(PreparedTrial(*location, y, label, is_block, tuple(margins), extremes))
        layout = Layout(**{key: _as_tuples(value) for key, value in header["layout"].items()})
        has_trials, simulated, *rest_and_cues = header["flags"]
        notes = tuple(Note.from_row(note) for note in header["notes"])
        bad_stretches = tuple(
            (name, BadStretch(start_s, stop_s, reason, tuple(channels)))
            for name, start_s, stop_s, reason, channels in header["bad_stretches"]
        )
        landmarks = {
            name: Landmarks(arrays[f"peaks{i}"], tuple(channels), arrays[f"waves{i}"])
            for i, (name, channels) in enumerate(header["landmarks"])
        }
        signals = cls(
            layout, tuple(trials), has_trials, simulated, notes, bad_stretches, *rest_and_cues
        )
        return replace(signals, landmarks=landmarks)


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def stretch(signal: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Return ``signal[:, start:stop]``, padded with the edge values beyond either end."""
    if start >= 0 and stop <= signal.shape[1]:
        return signal[:, start:stop]
    return signal.take(np.arange(start, stop), axis=1, mode="clip")
