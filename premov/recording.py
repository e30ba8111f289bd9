"""`Recording`, premov's one data type: EEG, its targets, its trials and its identity."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from premov.errors import PremovError
from premov.limits import check_rate
from premov.notes import Code, Note

if TYPE_CHECKING:
    from mne.io import BaseRaw

BRAIN = ("eeg", "ecog", "seeg", "dbs")  # the channel types that are model inputs
# How LSL streams spell their unit, case-folded. mne-lsl gives a power of ten.
VOLTS = {
    **dict.fromkeys(("microvolts", "microvolt", "uv", "μv", "-6"), 1e-6),
    **dict.fromkeys(("millivolts", "millivolt", "mv", "-3"), 1e-3),
    **dict.fromkeys(("volts", "volt", "v", "0"), 1.0),
}


@dataclass(frozen=True)
class Trial:
    """The span that is decoded and scored, in seconds on the recording's clock.

    ``start_s`` is the movement's onset, or the start of a classifier's epoch; ``stop_s`` is
    excluded. ``block`` groups trials that were recorded together. A trial with a reason in
    ``rejected`` is reported and left out.
    """

    number: int
    start_s: float
    stop_s: float
    label: str | None = None
    block: str | None = None
    rejected: str | None = None


@dataclass(frozen=True, eq=False)
class Targets:
    """The signals to decode: ``values`` [targets, samples] at the EEG's rate, NaN where unknown.

    ``steps`` marks step functions made from cues, as opposed to measured movement. They are never
    smoothed, and rest periods are decoded too. Targets that are not yet ``checked`` go through the
    checks for tracking errors before training.
    """

    values: np.ndarray
    names: tuple[str, ...]
    units: tuple[str, ...]
    steps: bool = False
    checked: bool = False

    def speed(self, sfreq: float) -> np.ndarray:
        """Return the unfiltered norm of the velocity [samples], in units per second."""
        return np.asarray(np.linalg.norm(np.gradient(self.values, axis=1), axis=0) * sfreq)


@dataclass(frozen=True, eq=False)
class Recording:
    """One continuous segment of EEG. No filter or window spans two recordings.

    Attributes:
        raw: The signals, in volts. The good EEG, ECoG, sEEG and DBS channels are the inputs, and
            the EOG channels serve to remove eye artefacts.
        subject: The subject's name.
        run: The run's name. Separately stored trials are a recording each, and share a run.
        name: A name that is unique within the subject.
        targets: What is to be decoded, on the EEG's samples.
        trials: The spans to decode. If empty, training cuts the recording into blocks.
        start_s: The recording's clock at the first sample, in seconds.
        simulated: Whether results are labelled simulated.
        notes: What the reader repaired or found suspicious.
        rename: The old and the new name of each channel that ``data.rename`` has changed.
        decisions: Those of ``notes`` that follow from a check, with their codes and fields.
        signal_notes: Those of ``notes`` that judge the signal, and so need ``preprocess.checks``.
    """

    raw: BaseRaw
    subject: str
    run: str
    name: str
    targets: Targets | None = None
    trials: tuple[Trial, ...] = ()
    start_s: float = 0.0
    simulated: bool = False
    notes: tuple[str, ...] = ()
    rename: tuple[tuple[str, str], ...] = ()
    decisions: tuple[Note, ...] = ()
    signal_notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_rate(self.name, self.sfreq)
        if self.targets is None:
            return
        shape = (len(self.targets.names), int(self.raw.n_times))
        if self.targets.values.shape != shape or len(self.targets.units) != shape[0]:
            raise PremovError(
                f"The targets of {self.name} have shape {self.targets.values.shape} and "
                f"{len(self.targets.units)} units, but its names and EEG call for {shape}. "
                "Give each target a name, a unit and one value for each EEG sample."
            )

    @property
    def sfreq(self) -> float:
        return float(self.raw.info["sfreq"])

    @property
    def duration_s(self) -> float:
        return int(self.raw.n_times) / self.sfreq

    def with_decisions(self, decisions: Iterable[Note]) -> Recording:
        """Return a copy with further ``decisions``, whose sentences lead its ``notes``."""
        distinct = tuple(dict.fromkeys((*self.decisions, *decisions)))
        notes = dict.fromkeys((*(note.reason for note in distinct), *self.notes))
        return replace(self, decisions=distinct, notes=tuple(notes))

    def coded_notes(self, checks: bool = True) -> list[Note]:
        """Return ``notes`` as the rows of notes.csv, under this value of ``preprocess.checks``."""
        coded = {note.reason: note for note in self.decisions}
        return [
            coded.get(text) or Code.RECORDING.note(recording=self.name, text=text)
            for text in self.notes
            if checks or text not in self.signal_notes
        ]


def bad_stretches(raw: BaseRaw) -> np.ndarray:
    """Return the start and stop [spans, 2] of each BAD annotation, in s from the first sample."""
    annotations = raw.annotations
    is_bad = np.array([name.lower().startswith("bad") for name in annotations.description], bool)
    starts_s = annotations.onset - raw.first_time
    return np.c_[starts_s, starts_s + annotations.duration][is_bad & (annotations.duration > 0)]


def true_spans(mask: np.ndarray) -> np.ndarray:
    """Return the start and (exclusive) stop index [spans, 2] of each span of True in a mask."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
