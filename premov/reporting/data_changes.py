"""What premov changed in a run's data, left out of them, or found suspect, by subject.

A sweep's parent process imports this module, so it must not import torch.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum

from premov.notes import Code, Note, listing
from premov.storage.run_folder import RunFolder

_MIN_MISSING_SHARE = 0.01  # a sound recording lacks a few targets too, at its ends
_MAX_SUBJECTS = 4
_MAX_ITEMS = 3


class Treatment(Enum):
    """What became of the data. Each value opens the sentence that lists them."""

    CHANGED = "Data were changed"
    LEFT_OUT = "Data were left out"
    SUSPECT = "Data are suspect, and were used as they are"
    UNKNOWN = "Data have other notes"  # free text, which may tell of any of the above


# A note with the field ``check`` takes that name as its topic.
_TOPICS = {
    Code.DATA_REPAIRED: (Treatment.CHANGED, "repair"),
    Code.RESAMPLED_RUN: (Treatment.CHANGED, "resampled runs"),
    Code.CHANNELS_INTERPOLATED: (Treatment.CHANGED, "interpolated channels"),
    Code.CHANNEL_FAILS_LATER: (Treatment.CHANGED, "interpolated channels"),
    Code.TARGET_GAPS_BRIDGED: (Treatment.CHANGED, "interpolated gaps in the targets"),
    Code.TARGET_GAPS_MASKED: (Treatment.LEFT_OUT, "gaps in the targets"),
    Code.DATA_LEFT_OUT: (Treatment.LEFT_OUT, "samples"),
    Code.BAD_STRETCH: (Treatment.LEFT_OUT, "bad EEG segments"),
    Code.CHANNEL_DROPPED: (Treatment.LEFT_OUT, "unusable channels"),
    Code.CHANNEL_NOT_POOLED: (Treatment.LEFT_OUT, "channels that too few subjects have"),
    Code.COPY_DROPPED: (Treatment.LEFT_OUT, "duplicated EEG"),
    Code.TRIAL_DROPPED: (Treatment.LEFT_OUT, "unusable trials"),
    Code.UNKNOWN_CLASS: (Treatment.LEFT_OUT, "trials of an unknown class"),
    Code.SAMPLES_WITHOUT_TARGET: (Treatment.LEFT_OUT, "samples with no valid target"),
    Code.DATA_SUSPECT: (Treatment.SUSPECT, "check"),
    Code.GAIN_MISMATCH: (Treatment.SUSPECT, "unequal EEG gains"),
    Code.IMPLAUSIBLE_UNIT: (Treatment.SUSPECT, "implausible amplitude"),
    Code.CHANNELS_RENAMED: (Treatment.SUSPECT, "channel names that differ between runs"),
    Code.DOUBTFUL_NAMED_CHANNEL: (Treatment.SUSPECT, "doubtful input channels"),
    Code.DOUBTFUL_TYPED_CHANNEL: (Treatment.SUSPECT, "doubtful input channels"),
    Code.COPY_WITH_OTHER_TARGETS: (Treatment.SUSPECT, "the same EEG with other targets"),
    Code.COPY_BETWEEN_SUBJECTS: (Treatment.SUSPECT, "the same EEG in two subjects"),
    Code.RECORDING: (Treatment.UNKNOWN, "see notes.csv"),
}
# Version 0.1.0 stored no codes. Its notes on channels and samples are passed over, since they
# cannot be told from those of a sound recording.
_CODES_BY_KIND = {"trial": Code.TRIAL_DROPPED, "warning": Code.RECORDING}


@dataclass(frozen=True)
class DataChange:
    """A note on one subject's data. Its ``topic`` is a few words that suit all notes like it."""

    subject: str
    treatment: Treatment
    topic: str
    note: Note


def read_changes(runs: Iterable[RunFolder]) -> list[DataChange]:
    """Return each distinct change in these runs. Sound data have none."""
    changes = []
    for run in runs:
        for row in run.table("notes").to_dict("records"):
            note, is_on_a_fit = Note.from_row(row), bool(row.get("fold"))
            code = note.code or (None if is_on_a_fit else _CODES_BY_KIND.get(note.kind))
            if code in _TOPICS and not _is_routine(note):
                treatment, topic = _TOPICS[code]
                topic = str(note.fields.get("check", topic)).replace("_", " ")
                changes.append(DataChange(row["subject"], treatment, topic, note))
    return list(dict.fromkeys(changes))


def summarise(changes: Iterable[DataChange]) -> list[str]:
    """Write a sentence for each treatment, which names the topics, subjects and recordings."""
    topics = defaultdict(list)
    for (treatment, topic), alike in _by_topic(changes).items():
        topics[treatment].append(f"{topic} ({_where(alike)})")
    return [f"{treatment.value}: {', '.join(named)}." for treatment, named in topics.items()]


def examples(changes: Iterable[DataChange]) -> list[str]:
    """Write a line for each topic, with its subjects and its first note in full."""
    lines = []
    for (treatment, topic), (first, *others) in _by_topic(changes).items():
        subjects = list(dict.fromkeys(change.subject for change in (first, *others)))
        line = f"{treatment.value}: {topic} ({listing(subjects, _MAX_SUBJECTS)}). "
        line += f"{first.subject}, {first.note}" if subjects[1:] else str(first.note)
        lines.append(line.removesuffix(".") + (f" (and {len(others)} more)." if others else "."))
    return lines


def _is_routine(note: Note) -> bool:
    """Return whether a sound recording has this note too."""
    if note.code is Code.SAMPLES_WITHOUT_TARGET:
        return int(note.fields["count"]) < _MIN_MISSING_SHARE * int(note.fields["total"])
    return note.code is Code.CHANNEL_DROPPED and bool(note.fields.get("by_role"))


def _by_topic(changes: Iterable[DataChange]) -> dict[tuple[Treatment, str], list[DataChange]]:
    groups, order = defaultdict(list), list(Treatment)
    for change in sorted(changes, key=lambda change: order.index(change.treatment)):
        groups[change.treatment, change.topic].append(change)
    return groups


def _where(changes: Iterable[DataChange]) -> str:
    """Name the subjects, and what it is in each, as in ``S1: run1, run2; S2: run1``."""
    items: dict[str, dict[str, None]] = defaultdict(dict)
    for change in changes:
        items[change.subject][change.note.item] = None
    if len(items) > _MAX_SUBJECTS:
        return f"{len(items)} subjects: {listing(list(items), _MAX_SUBJECTS)}"
    return "; ".join(
        ": ".join(filter(None, [subject, listing(list(names), _MAX_ITEMS)]))
        for subject, names in items.items()
    )
