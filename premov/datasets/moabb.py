"""The public datasets that MOABB downloads and reads."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from mne.io.eeglab.eeglab import RawEEGLAB

from premov.config.typed import unknown
from premov.datasets.base import Dataset
from premov.datasets.joining.events import find_joins
from premov.datasets.joining.paradigm import Paradigm
from premov.errors import PremovError
from premov.readers.acquisition import Acquisition
from premov.readers.eeg.eeglab import name_boundaries
from premov.recording import Recording


@dataclass(frozen=True, kw_only=True)
class Moabb(Paradigm, Dataset):
    """A MOABB dataset. ``dataset`` names a class in ``moabb.datasets``.

    An event's onset is the start of the dataset's ``interval``.
    """

    name = "moabb"
    dataset: str
    sessions: tuple[str, ...] | None = None

    def find_subjects(self) -> list[str]:
        return [str(subject) for subject in self._open().subject_list]

    def load(self, subject: str) -> list[Recording]:
        return self.assemble(self._acquisitions(subject))

    def _open(self) -> Any:
        try:
            from moabb import datasets
        except ImportError as error:
            raise PremovError(
                f"data=moabb needs the package MOABB ({error}). Install it with: pip install moabb"
            ) from error
        known = [name for name, item in vars(datasets).items() if hasattr(item, "get_data")]
        if self.dataset not in known:
            raise unknown("MOABB dataset", self.dataset, sorted(known))
        if self.dataset == "Ofner2017" and not self.sessions:
            return datasets.Ofner2017(imagined=False)  # the arm is still in the imagery session
        return getattr(datasets, self.dataset)()

    def _acquisitions(self, subject: str) -> Iterator[Acquisition]:
        dataset = self._open()
        number = {str(number): number for number in dataset.subject_list}[subject]
        try:
            sessions = _load_with_boundaries(dataset, number)
        except Exception as error:  # each dataset has its own downloader and reader
            raise PremovError(
                f"MOABB cannot load subject {subject} of {self.dataset}: {error}. "
                "Check the connection, and the space in MNE's data folder."
            ) from error
        for session in self.sessions or sessions:
            if session not in sessions:
                raise unknown(f"session of {self.dataset} called", session, list(sessions))
            for run, raw in sessions[session].items():
                notes = self._repair(raw.load_data(verbose="error"))
                if self.dataset == "Ofner2017" and not self.sessions:
                    notes += (
                        "imagined runs are left out; data.sessions=[1imagination] reads them",
                    )
                yield Acquisition(raw, f"{session}_{run}", {}, subject, notes=notes)

    def _repair(self, raw: mne.io.BaseRaw) -> tuple[str, ...]:
        """Undo, in place, what MOABB's loaders do to the kinematics. Return notes."""
        picks = mne.pick_types(raw.info, misc=True, exclude=())
        if self.dataset == "Ofner2017" and len(picks):
            raw[picks] = np.where(raw.get_data(picks) == 0, np.nan, 1e6 * raw.get_data(picks))
            return ("MOABB's scaling of the kinematics is undone, and its zeros count as missing",)
        if self.dataset != "BNCI2025_001" or not len(picks):
            return ()
        raw[picks] = 1e6 * raw.get_data(picks)  # MNE assumed µV for every EEGLAB channel
        notes = ["MOABB's scaling of the kinematics is undone"]
        if "validity" in raw.ch_names:
            invalid = raw.get_data(["validity"])[0] == 0
            if 0 < invalid.mean() < 1:
                raw[picks] = np.where(invalid, np.nan, raw.get_data(picks))
                notes.append(
                    f"validity is 0 in {invalid.mean():.0%} of samples, which count as missing"
                )
        return tuple(notes)


def _load_with_boundaries(dataset: Any, subject: int) -> dict[str, dict[str, mne.io.BaseRaw]]:
    """Load a subject's runs by session, restoring the boundary annotations that MOABB erases."""
    read, boundaries = dataset._get_single_subject_data, {}

    def read_and_remember(subject: int) -> Any:
        sessions = read(subject)
        for session, runs in sessions.items():
            for run, raw in runs.items():
                if isinstance(raw, RawEEGLAB):
                    name_boundaries(raw)
                boundaries[session, run] = find_joins(raw)
        return sessions

    dataset._get_single_subject_data = read_and_remember
    sessions = dataset.get_data([subject])[subject]  # a paradigm would drop the kinematics
    for session, runs in sessions.items():
        for run, raw in runs.items():
            for sample in boundaries.get((session, run), ()):
                raw.annotations.append(raw.first_time + sample / raw.info["sfreq"], 0, "boundary")
    return dict(sessions)
