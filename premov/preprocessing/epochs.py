"""A classifier's trials: labelled, aligned, and cut from the raw EEG before any filter.

An epoch is thus filtered as the deployed decoder filters it, and reads no other trial.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from premov.config.settings import Classify, Recipe
from premov.config.typed import require
from premov.errors import PremovError
from premov.limits import MAX_SAMPLES, require_span
from premov.notes import Note
from premov.preprocessing.caps import for_cap, placed
from premov.preprocessing.inputs import read_channels
from premov.preprocessing.prepare import describe, filters_by_rate
from premov.preprocessing.signals import PROBABILITY, FilteredRecording, PreparedTrial, Signals
from premov.recording import Recording, Trial

_REACHED = 0.95  # the share of its farthest distance at which the hand has reached its target
_FEWEST = 4  # trials of a class: to test, to validate, and two to learn from


@dataclass(frozen=True)
class _Marked:
    """A trial with its class, and its time 0 on the recording's clock."""

    trial: Trial
    label: str
    zero_s: float


def prepare_epochs(
    recordings: Sequence[Recording], recipe: Recipe, classify: Classify, trusted: bool = False
) -> Signals:
    """One subject's epochs of every class. Each is filtered by itself."""
    recordings = [placed(recording) for recording in recordings]
    recipe = for_cap(recipe, recordings[0].raw.ch_names)
    layout, inputs, notes = describe(recordings, recipe, trusted)
    subject, filters = recordings[0].subject, filters_by_rate(recordings, recipe, layout)
    marked = [list(_mark(recording, classify, notes)) for recording in recordings]
    if not any(marked):
        raise PremovError(
            f"No trial of subject {subject} has a class. Set data.classes, or "
            "classify.labels=direction to take the classes from the hand's path."
        )
    start_s, stop_s = _epoch_s([m for own in marked for m in own], classify)
    for edge_s in (start_s, stop_s):
        require_span("classify.epoch_s", edge_s, edge_s * layout.raw_sfreq, MAX_SAMPLES)
    notes.append(Note("choice", "epoch", f"{start_s:.3f} to {stop_s:.3f} s"))
    # The length that the decoder will ask for: a whole number of its own samples.
    ratio = filters[layout.raw_sfreq].filters.sfreq / layout.raw_sfreq
    n_times = int(round((stop_s - start_s) * layout.raw_sfreq) * ratio + 1e-6)
    require(n_times > 3, "classify.epoch_s", [start_s, stop_s], "four samples or more")
    kept: list[tuple[_Marked, FilteredRecording]] = []
    for recording, own in zip(recordings, marked, strict=True):
        filter_recording = filters[recording.sfreq]
        n_raw = round(n_times / (filter_recording.filters.sfreq / recording.sfreq))
        eeg, free = read_channels(recording, layout.eeg + layout.eog), 0
        bad = [(s.samples(recording.sfreq), s.reason) for s in inputs.stretches[recording]]
        for mark in own:
            first = round((mark.zero_s + start_s - recording.start_s) * recording.sfreq)
            epoch = eeg[:, first : first + n_raw]
            faults = [why for at, why in bad if at.start < first + n_raw and first < at.stop]
            if first < 0 or epoch.shape[1] < n_raw:
                reason = "its epoch reaches beyond the recording"
            elif not classify.epoch_s and _span_s(mark, classify) < stop_s - start_s - 1e-9:
                reason = "it is less than half as long as the typical trial"
            elif faults:
                reason = f"its epoch is {faults[0]}"
            elif first < free - 1:  # onsets and lengths are rounded apart
                reason = "its epoch overlaps the one before it"
            else:
                filtered, _ = filter_recording(
                    recording, epoch, recording.start_s + first / recording.sfreq
                )
                reason = _artefact(filtered.band[: len(layout.eeg)], classify.reject_uv)
            if reason:
                notes.append(_left_out(recording.name, mark.trial, reason))
            else:
                kept.append((mark, filtered))
                free = first + n_raw
    counts = Counter(mark.label for mark, _ in kept)
    classes = tuple(sorted(label for label in counts if counts[label] >= _FEWEST))
    rare = f"its class has fewer than {_FEWEST} trials"
    notes += [_left_out(p.name, m.trial, rare) for m, p in kept if m.label not in classes]
    if len(classes) < 2:
        reasons = Counter(note.reason for note in notes if note.kind == "trial")
        lost = "".join(f" Left out: {n}, as {why}." for why, n in reasons.most_common(2))
        raise PremovError(
            f"Subject {subject} needs two classes of {_FEWEST} trials, and has {dict(counts)}."
            f"{lost} Check data.classes, classify.epoch_s and classify.reject_uv."
        )
    one_hot = dict(zip(classes, np.eye(len(classes))[:, None], strict=True))
    return Signals(
        replace(layout, targets=classes, units=(PROBABILITY,) * len(classes)),
        tuple(
            PreparedTrial(
                filtered, mark.trial.number, mark.trial.block, 0, n_times, one_hot[mark.label]
            )
            for mark, filtered in kept
            if mark.label in classes
        ),
        has_trials=True,
        simulated=any(recording.simulated for recording in recordings),
        notes=tuple(notes),
        bad_stretches=inputs.named_stretches(),
    )


def _mark(recording: Recording, classify: Classify, notes: list[Note]) -> Iterator[_Marked]:
    """The recording's usable trials. The others are added to ``notes``."""
    for trial in sorted(recording.trials, key=lambda trial: trial.start_s):
        if trial.rejected:
            continue
        label, zero_s = trial.label, trial.stop_s if classify.align == "end" else trial.start_s
        if classify.labels == "direction" or classify.align == "target":
            if not (reach := _reach(recording, trial)):
                notes.append(_left_out(recording.name, trial, "the hand is lost or does not move"))
                continue
            if classify.align == "target":
                zero_s = reach[0]
            if classify.labels == "direction":
                label = str(round(reach[1] * classify.n_directions) % classify.n_directions + 1)
        if label is None:
            notes.append(_left_out(recording.name, trial, "it has no class"))
        else:
            yield _Marked(trial, label, zero_s)


def _reach(recording: Recording, trial: Trial) -> tuple[float, float] | None:
    """When the hand reaches its target, and the target's direction as a share of a full turn."""
    if recording.targets is None:
        raise PremovError(
            f"{recording.name} has no hand position, from which to find targets and directions. "
            "Set data.targets, or classify.labels=annotations classify.align=start "
            "classify.epoch_s=null."
        )
    edges_s = np.array([trial.start_s, trial.stop_s]) - recording.start_s
    first, last = (edges_s * recording.sfreq).round().clip(0).astype(int)
    path = recording.targets.values[:, first:last]
    known = np.flatnonzero(np.isfinite(path).all(0))
    path = path[:, known] - path[:, known[:1]]
    distance = np.linalg.norm(path, axis=0)
    if not distance.any():
        return None
    reached = np.argmax(distance >= _REACHED * distance.max())
    x, y = np.append(path[:, reached], 0)[:2]
    time_s = recording.start_s + (first + known[reached]) / recording.sfreq
    return float(time_s), float(np.arctan2(y, x) / (2 * np.pi))


def _epoch_s(marked: Sequence[_Marked], classify: Classify) -> tuple[float, float]:
    """Unless it is set: from time 0 on if that is the trials' start, and else up to time 0."""
    if classify.epoch_s:
        return classify.epoch_s
    spans_s = np.minimum([_span_s(mark, classify) for mark in marked], classify.longest_s or np.inf)
    length_s = float(spans_s[spans_s >= np.median(spans_s) / 2].min())
    return (0, length_s) if classify.align == "start" else (-length_s, 0)


def _span_s(mark: _Marked, classify: Classify) -> float:
    return (mark.trial.stop_s if classify.align == "start" else mark.zero_s) - mark.trial.start_s


def _artefact(eeg: np.ndarray, limit_uv: float | None) -> str:
    """A fixed limit, so that no label and no other trial has a say."""
    if limit_uv and 1e6 * np.abs(eeg - eeg.mean(1, keepdims=True)).max() > limit_uv:
        return f"it has an artefact above {limit_uv:g} µV"
    return ""


def _left_out(recording: str, trial: Trial, reason: str) -> Note:
    return Note("trial", f"{recording} trial {trial.number}", reason)
