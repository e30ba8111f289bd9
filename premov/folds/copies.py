"""Leave out duplicated EEG, so that no fold is tested on what it was trained on."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from premov.checks.copies import (
    Landmarks,
    Repeat,
    check_copies,
    check_copies_between_subjects,
    find_landmarks,
)
from premov.checks.policy import Action, Policy
from premov.errors import PremovError
from premov.notes import Code, Note
from premov.preprocessing.signals import Signals
from premov.recording import Recording, true_spans

_ALL_CHECKS = Policy()
_MIN_PART_S = 5  # a shorter part between duplicates is dropped


def without_copies(
    recordings: Sequence[Recording], policy: Policy = _ALL_CHECKS
) -> tuple[list[Recording], dict[str, Landmarks], tuple[Note, ...]]:
    """Remove duplicated spans. Return the recordings, their landmarks by name, and notes."""
    if not policy.checks:
        return list(recordings), {}, ()
    landmarks = find_landmarks(recordings)
    findings = list(check_copies(recordings, landmarks))
    rank = _ranks(recordings, [finding.repeat for finding in findings])
    actions = {}
    for finding in findings:
        repeat = finding.repeat
        if rank[repeat.earlier] > rank[repeat.later]:
            repeat = repeat.reversed()
        actions[repeat] = policy.decide(finding).action

    parts = [[recording] for recording in recordings]
    is_copy: dict[int, np.ndarray] = {}
    copied_s: dict[tuple[str, str], float] = defaultdict(float)
    notes = []
    for repeat in sorted(actions, key=lambda r: (rank[r.later], rank[r.earlier], r.start_s)):
        source, copy = recordings[repeat.earlier], recordings[repeat.later]
        origin = "an earlier part of it" if copy.run == source.run else source.run
        if actions[repeat] is Action.WARN:
            notes.append(Code.COPY_WITH_OTHER_TARGETS.note(run=copy.run, source=origin))
        elif actions[repeat] is Action.LEAVE_OUT and parts[repeat.earlier]:
            start_s = max(repeat.start_s, repeat.lag_s, 0)
            stop_s = min(repeat.stop_s, repeat.lag_s + source.duration_s, copy.duration_s)
            mask = is_copy.setdefault(repeat.later, np.zeros(copy.raw.n_times, bool))
            span = mask[round(start_s * copy.sfreq) : round(stop_s * copy.sfreq)]
            if (new_s := (~span).sum() / copy.sfreq) > 0.5:
                copied_s[copy.run, origin] += new_s
                span[:] = True
                parts[repeat.later] = _unique_parts(copy, mask)
    for (run, origin), length_s in copied_s.items():
        notes.append(Code.COPY_DROPPED.note(run=run, seconds=length_s, source=origin))
    kept = [part for recording_parts in parts for part in recording_parts] or [
        recordings[int(rank.argmin())]
    ]
    names = [recording.name for recording in kept]
    by_name = dict(zip(names, find_landmarks(kept) if copied_s else landmarks, strict=True))
    return kept, by_name, tuple(dict.fromkeys(notes))


def duplicates_between_subjects(
    loaded: Sequence[tuple[str, Signals]], is_pool: bool, policy: Policy
) -> list[tuple[str, Note]]:
    """Warn of EEG that two subjects share. Refuse it in a pool, as no file tells whose it is."""
    landmarks = {
        (subject, name): recording_landmarks
        for subject, signals in loaded
        for name, recording_landmarks in signals.landmarks.items()
    }
    names, notes = list(landmarks), []
    for finding in check_copies_between_subjects(names, list(landmarks.values()), is_pool):
        action = policy.decide(finding).action
        if action is Action.REFUSE:
            raise PremovError(
                f"{finding.evidence}, which a pool could both train and test on. "
                "Remove the copy that is filed under the wrong subject, or leave that subject out "
                "with data.subjects."
            )
        if action is Action.WARN:
            first, source = names[finding.repeat.earlier]
            second, copy = names[finding.repeat.later]
            note = Code.COPY_BETWEEN_SUBJECTS.note(recording=copy, source=source, subject=first)
            notes.append((second, note))
    return list(dict.fromkeys(notes))


def _ranks(recordings: Sequence[Recording], repeats: Sequence[Repeat]) -> np.ndarray:
    """Rank the recordings. Of two that share a span, the one of lower rank keeps it.

    Parts rank before the file that merges them, and a whole recording before a crop of it.
    """
    pairs = {frozenset((recordings[r.earlier].run, recordings[r.later].run)) for r in repeats}
    n_others = Counter(run for pair in pairs if len(pair) > 1 for run in pair)
    lengths_s: dict[str, float] = defaultdict(float)
    for recording in recordings:
        lengths_s[recording.run] += recording.duration_s
    keys = [(n_others[recording.run], -round(lengths_s[recording.run])) for recording in recordings]
    return np.argsort(sorted(range(len(keys)), key=keys.__getitem__))


def _unique_parts(whole: Recording, is_copy: np.ndarray) -> list[Recording]:
    """Return the parts outside the mask ``is_copy``, each with the trials that lie within it."""
    parts: list[Recording] = []
    for start, stop in true_spans(~is_copy):
        start_s, stop_s = whole.start_s + np.array([start, stop]) / whole.sfreq
        trials = [t for t in whole.trials if start_s <= t.start_s and t.stop_s <= stop_s + 1e-9]
        if stop_s - start_s < _MIN_PART_S or (whole.trials and not trials):
            continue
        raw = whole.raw.copy().crop(start / whole.sfreq, (stop - 1) / whole.sfreq)
        targets = whole.targets
        if targets:
            targets = replace(targets, values=targets.values[:, start:stop])
        name = f"{whole.name}_rest{len(parts) + 1}" if parts else whole.name
        parts.append(
            replace(
                whole, raw=raw, name=name, targets=targets, trials=tuple(trials), start_s=start_s
            )
        )
    return parts
