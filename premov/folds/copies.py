"""EEG that a study holds twice, and that could so be in both training and test."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from premov.errors import PremovError
from premov.notes import COPY, Note
from premov.preprocessing.landmarks import Repeat, find_landmarks, find_repeats
from premov.preprocessing.signals import Signals
from premov.recording import Recording, true_runs

_SHORTEST_S = 5  # of what is left between copies
_MISMATCH = (
    "it holds the same EEG as {}, but with other targets. So one of the two has the wrong EEG, "
    "the wrong targets or the wrong clock: correct it, or leave it out"
)


def without_copies(
    recordings: Sequence[Recording],
) -> tuple[list[Recording], dict[str, np.ndarray], tuple[Note, ...]]:
    """One subject's recordings with each sample once, their landmarks by name, and notes."""
    landmarks = find_landmarks(recordings)
    repeats = list(find_repeats(landmarks))
    rank = _ranks(recordings, repeats)
    repeats = [r if rank[r.earlier] <= rank[r.later] else r.reversed() for r in repeats]
    parts = [[recording] for recording in recordings]
    is_copy: dict[int, np.ndarray] = {}
    copied_s: dict[tuple[str, str], float] = defaultdict(float)
    notes = []
    for repeat in sorted(repeats, key=lambda r: (rank[r.later], rank[r.earlier], r.start_s)):
        source, copy = recordings[repeat.earlier], recordings[repeat.later]
        where = "an earlier part of it" if copy.run == source.run else source.run
        if not repeat.same_targets:
            notes.append(Note("warning", copy.run, _MISMATCH.format(where)))
        elif parts[repeat.earlier]:
            start_s = max(repeat.start_s, repeat.lag_s, 0)
            stop_s = min(repeat.stop_s, repeat.lag_s + source.duration_s, copy.duration_s)
            mask = is_copy.setdefault(repeat.later, np.zeros(copy.raw.n_times, bool))
            span = mask[round(start_s * copy.sfreq) : round(stop_s * copy.sfreq)]
            if (new_s := (~span).sum() / copy.sfreq) > 0.5:
                copied_s[copy.run, where] += new_s
                span[:] = True
                parts[repeat.later] = _remains(copy, mask)
    for (run, where), length_s in copied_s.items():
        reason = f"{length_s:.0f} s of it {COPY} {where}, and are left out"
        notes.append(Note("warning", run, reason))
    kept = [part for own in parts for part in own] or [recordings[int(rank.argmin())]]
    names = [recording.name for recording in kept]
    by_name = dict(zip(names, find_landmarks(kept) if copied_s else landmarks, strict=True))
    return kept, by_name, tuple(dict.fromkeys(notes))


def shared_between(loaded: Sequence[tuple[str, Signals]], is_pool: bool) -> list[tuple[str, Note]]:
    """Warnings on EEG that two subjects share. No file tells whose it is, so a pool is refused."""
    landmarks = {(who, name): own for who, s in loaded for name, own in s.landmarks.items()}
    names, notes = list(landmarks), []
    if len({subject for subject, _ in names}) < 2:
        return []
    remedy = "Remove the copy that is filed under the wrong person"
    for repeat in find_repeats(list(landmarks.values())):
        (first, source), (second, copy) = names[repeat.earlier], names[repeat.later]
        if first == second:
            continue
        if is_pool and repeat.same_targets:
            raise PremovError(
                f"{source} of subject {first} and {copy} of subject {second} hold the same EEG, "
                "which a pool could both train and test on. "
                f"{remedy}, or leave that person out with data.subjects."
            )
        reason = f"it holds the same EEG as {source} of subject {first}. {remedy}"
        notes.append((second, Note("warning", copy, reason)))
    return list(dict.fromkeys(notes))


def _ranks(recordings: Sequence[Recording], repeats: Sequence[Repeat]) -> np.ndarray:
    """The lower keeps what two share: parts before their merged file, and a whole before a crop."""
    pairs = {frozenset((recordings[r.earlier].run, recordings[r.later].run)) for r in repeats}
    n_others = Counter(run for pair in pairs if len(pair) > 1 for run in pair)
    lengths_s: dict[str, float] = defaultdict(float)
    for recording in recordings:
        lengths_s[recording.run] += recording.duration_s
    keys = [(n_others[one.run], -round(lengths_s[one.run])) for one in recordings]
    return np.argsort(sorted(range(len(keys)), key=keys.__getitem__))


def _remains(whole: Recording, is_copy: np.ndarray) -> list[Recording]:
    """The parts that are no copy, each with the trials that lie within it."""
    parts: list[Recording] = []
    for start, stop in true_runs(~is_copy):
        start_s, stop_s = whole.start_s + np.array([start, stop]) / whole.sfreq
        trials = [t for t in whole.trials if start_s <= t.start_s and t.stop_s <= stop_s + 1e-9]
        if stop_s - start_s < _SHORTEST_S or (whole.trials and not trials):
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
