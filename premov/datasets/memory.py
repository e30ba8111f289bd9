"""Recordings that are already in Python: any MNE Raw or Epochs, or a braindecode dataset."""

from collections import Counter
from collections.abc import Iterator, Sequence, Set, ValuesView
from dataclasses import dataclass
from typing import Any, overload

from mne import BaseEpochs
from mne.io import BaseRaw
from mne.io.eeglab.eeglab import RawEEGLAB

from premov.config.typed import keywords
from premov.datasets.base import Dataset
from premov.datasets.joining.epochs import epoch_recordings
from premov.datasets.joining.paradigm import Paradigm
from premov.datasets.joining.repairs import CheckKeys
from premov.errors import PremovError
from premov.readers.acquisition import Acquisition, stated_units
from premov.readers.eeg.eeglab import name_boundaries
from premov.readers.folders import natural_order
from premov.recording import Recording


@dataclass(frozen=True, kw_only=True)
class InMemory(CheckKeys, Dataset):
    """A dataset of ready-made recordings, whose names must be unique within a subject.

    ``recordings`` may hold lists too, as `from_arrays` and `from_raw` give for epochs.

    ``checks`` and ``repair`` are ``data.checks`` and ``data.repair``. They apply to the comparison
    of runs, and to all targets that are not yet ``checked``, as those of `from_raw` are.
    """

    name = "memory"
    recordings: tuple[Recording, ...]

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "recordings", tuple(flattened(self.recordings)))
        if not self.recordings or not all(isinstance(item, Recording) for item in self.recordings):
            raise PremovError(
                "InMemory needs one Recording or more. Make them with premov.from_raw or "
                "premov.from_arrays."
            )
        counts = Counter((recording.subject, recording.name) for recording in self.recordings)
        (subject, name), count = counts.most_common(1)[0]
        if count > 1:
            raise PremovError(
                f"Subject {subject} has {count} recordings called {name}. Give each its own run."
            )

    def find_subjects(self) -> list[str]:
        return sorted({recording.subject for recording in self.recordings}, key=natural_order)

    def load(self, subject: str) -> list[Recording]:
        return [recording for recording in self.recordings if recording.subject == subject]


def flattened(items: Any) -> list[Any]:
    """List the items, with those of any inner list in its place. A single item becomes a list."""
    if isinstance(items, Sequence | Set | Iterator | ValuesView) and not isinstance(items, str):
        return [leaf for item in items for leaf in flattened(item)]
    return [items]


@overload
def from_raw(raw: BaseRaw, *, subject: str = ..., run: str = ..., **keys: Any) -> Recording: ...
@overload
def from_raw(  # type: ignore[overload-cannot-match]  # mypy sees no types in MNE
    raw: BaseEpochs, *, subject: str = ..., run: str = ..., **keys: Any
) -> list[Recording]: ...
def from_raw(
    raw: BaseRaw | BaseEpochs, *, subject: str = "1", run: str = "1", **keys: Any
) -> Recording | list[Recording]:
    """Make a `Recording` from a copy of an MNE Raw, or a list with one per epoch from Epochs.

    Args:
        raw: The EEG in volts, with any channels that hold targets.
        subject: The subject's name.
        run: The run's name, which is unique within the subject.
        **keys: Those of ``data=files``: ``targets`` (channels), ``cues``, ``trials``, ``classes``,
            ``epoch_s``, ``rename``, ``max_gap_s``, ``checks`` and ``repair``.

    A Raw's time 0 is its first sample. Where Raws were concatenated, one second on each side of the
    boundary is not scored, and training splits the recording there.

    An epoch is a trial, labelled by its event, and no filter or window spans two. It is scored from
    time 0, or over ``epoch_s``. ``trials`` and ``classes`` select epochs by their events' names.
    """
    if isinstance(raw, BaseEpochs):
        epochs = raw.copy().load_data()  # which drops the bad ones
        names = {code: name for name, code in epochs.event_id.items()}
        labels = [names[code] for code in epochs.events[:, 2]]
        return epoch_recordings(
            epochs.get_data(copy=False, verbose="error"),
            epochs.info,
            float(epochs.tmin),
            labels,
            units={},
            subject=str(subject),
            run=str(run),
            keys=keys,
        )
    paradigm = Paradigm(**keywords(Paradigm, keys, ""))
    return paradigm.assemble([_acquisition(raw, str(subject), str(run))], split=False)[0]


def from_braindecode(dataset: Any, **keys: Any) -> InMemory:
    """Make a dataset of the continuous recordings in a braindecode dataset.

    Args:
        dataset: Its description gives the subjects, sessions and runs. Its windows are not used.
        **keys: Those of `from_raw`.
    """
    paradigm = Paradigm(**keywords(Paradigm, keys, ""))
    raws_by_subject: dict[str, dict[str, Any]] = {}
    for number, part in enumerate(getattr(dataset, "datasets", [dataset]), 1):
        description = getattr(part, "description", None)
        metadata = {} if description is None else dict(description)
        subject_raws = raws_by_subject.setdefault(str(metadata.get("subject", 1)), {})
        name = "_".join(str(metadata[key]) for key in ("session", "run") if key in metadata)
        if not name or name in subject_raws:
            name = f"{name}#{number}"
        subject_raws[name] = getattr(part, "raw", part)
    recordings = []
    for subject, raws in raws_by_subject.items():
        recordings += paradigm.assemble(
            _acquisition(raw, subject, name) for name, raw in raws.items()
        )
    return InMemory(recordings=tuple(recordings), checks=paradigm.checks, repair=paradigm.repair)


def _acquisition(raw: BaseRaw, subject: str, name: str) -> Acquisition:
    if not isinstance(raw, BaseRaw):
        raise PremovError(
            f"A {type(raw).__name__} is not continuous EEG. Give premov.from_raw an MNE Raw or "
            "Epochs, or premov.from_arrays NumPy arrays."
        )
    raw = raw.copy().load_data(verbose="error")
    if isinstance(raw, RawEEGLAB):
        name_boundaries(raw)
    return Acquisition(raw, name, stated_units(raw), subject)
