"""Epochs for classification: labelled, aligned, and cut from the raw EEG before filtering.

Each epoch is therefore filtered as the deployed decoder filters it, and reads no other trial.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from premov.config.settings import Classify, Recipe
from premov.config.typed import require
from premov.errors import PremovError
from premov.limits import MAX_SAMPLES, require_span
from premov.notes import Code, Note
from premov.preprocessing.inputs import read_channels
from premov.preprocessing.montage import recipe_for_montage, with_positions
from premov.preprocessing.prepare import choose_layout, filters_by_rate
from premov.preprocessing.signals import FilteredRecording, PreparedTrial, Signals
from premov.recording import Recording, Trial

_REACH_FRACTION = 0.95  # of the peak distance, at which the hand counts as on target
_MIN_TRIALS_PER_CLASS = 4  # one to test, one to validate, and two to train on


@dataclass(frozen=True)
class _Event:
    """A trial with its class label, and its epoch's time 0 on the recording's clock."""

    trial: Trial
    label: str
    zero_s: float


def prepare_epochs(
    recordings: Sequence[Recording], recipe: Recipe, classify: Classify, trusted: bool = False
) -> Signals:
    """Cut one subject's epochs of every class, and filter each one separately."""
    recordings = [with_positions(recording) for recording in recordings]
    recipe = recipe_for_montage(recipe, recordings[0].raw.ch_names)
    layout, inputs, notes = choose_layout(recordings, recipe, trusted)
    subject = recordings[0].subject
    filters = filters_by_rate(recordings, recipe, layout)
    events = [list(_find_events(recording, classify, notes)) for recording in recordings]
    if not any(events):
        raise PremovError(
            f"No trial of subject {subject} has a class. Set data.classes, or "
            "classify.labels=direction to take the classes from the hand's path."
        )
    start_s, stop_s = _epoch_s(
        [event for recording_events in events for event in recording_events], classify
    )
    for edge_s in (start_s, stop_s):
        require_span("classify.epoch_s", edge_s, edge_s * layout.raw_sfreq, MAX_SAMPLES)
    notes.append(Code.EPOCH_SPAN.note(start_s=start_s, stop_s=stop_s))
    # The epoch length that the decoder expects: a whole number of samples at its output rate.
    ratio = filters[layout.raw_sfreq].filters.sfreq / layout.raw_sfreq
    n_times = int(round((stop_s - start_s) * layout.raw_sfreq) * ratio + 1e-6)
    require(n_times > 3, "classify.epoch_s", [start_s, stop_s], "four samples or more")

    kept: list[tuple[_Event, FilteredRecording]] = []
    for recording, recording_events in zip(recordings, events, strict=True):
        filter_recording = filters[recording.sfreq]
        n_raw = round(n_times / (filter_recording.filters.sfreq / recording.sfreq))
        eeg = read_channels(recording, layout.eeg + layout.eog)
        previous_stop = 0
        bad_spans = [(s.samples(recording.sfreq), s.reason) for s in inputs.stretches[recording]]
        for event in recording_events:
            first = round((event.zero_s + start_s - recording.start_s) * recording.sfreq)
            epoch = eeg[:, first : first + n_raw]
            faults = [
                cause
                for span, cause in bad_spans
                if span.start < first + n_raw and first < span.stop
            ]
            if first < 0 or epoch.shape[1] < n_raw:
                reason = "its epoch reaches beyond the recording"
            elif not classify.epoch_s and _span_s(event, classify) < stop_s - start_s - 1e-9:
                reason = "it is less than half as long as the typical trial"
            elif faults:
                reason = f"its epoch is {faults[0]}"
            elif first < previous_stop - 1:  # onsets and lengths are rounded separately
                reason = "its epoch overlaps the one before it"
            else:
                filtered, _ = filter_recording(
                    recording, epoch, recording.start_s + first / recording.sfreq
                )
                reason = _amplitude_rejection(filtered.band[: len(layout.eeg)], classify.reject_uv)
            if reason:
                notes.append(_dropped_note(recording.name, event.trial, reason))
            else:
                kept.append((event, filtered))
                previous_stop = first + n_raw

    counts = Counter(event.label for event, _ in kept)
    classes = tuple(sorted(label for label in counts if counts[label] >= _MIN_TRIALS_PER_CLASS))
    rare_class = f"its class has fewer than {_MIN_TRIALS_PER_CLASS} trials"
    notes += [
        _dropped_note(filtered.name, event.trial, rare_class)
        for event, filtered in kept
        if event.label not in classes
    ]
    if len(classes) < 2:
        reasons = Counter(note.reason for note in notes if note.kind == "trial")
        summary = "".join(f" Left out: {n}, as {cause}." for cause, n in reasons.most_common(2))
        raise PremovError(
            f"Subject {subject} needs two classes of {_MIN_TRIALS_PER_CLASS} trials, and has "
            f"{dict(counts)}.{summary} Check data.classes, classify.epoch_s and classify.reject_uv."
        )
    one_hot = dict(zip(classes, np.eye(len(classes))[:, None], strict=True))
    return Signals(
        layout.with_classes(classes),
        tuple(
            PreparedTrial(
                filtered, event.trial.number, event.trial.block, 0, n_times, one_hot[event.label]
            )
            for event, filtered in kept
            if event.label in classes
        ),
        has_trials=True,
        simulated=any(recording.simulated for recording in recordings),
        notes=tuple(notes),
        bad_stretches=inputs.stretches_by_name(),
    )


def classification_problems(signals: Signals, classify: Classify) -> list[Signals]:
    """Split the epochs of every class into the problems that ``classify.problems`` asks for."""
    classes, n = signals.classes, classify.n_directions
    if classify.problems == "pairs_and_all" and len(classes) > 2:
        return [*(only_classes(signals, pair) for pair in combinations(classes, 2)), signals]
    if classify.problems == "orthogonal":
        pairs = [(str(k + 1), str((k + n // 4) % n + 1)) for k in range(n) if n % 4 == 0]
        if pairs := [pair for pair in pairs if set(pair) <= set(classes)]:
            return [only_classes(signals, pair) for pair in pairs]
        return [replace(signals, notes=(*signals.notes, Code.NO_ORTHOGONAL_CLASSES.note()))]
    return [signals]


def only_classes(signals: Signals, classes: tuple[str, ...]) -> Signals:
    """Keep only the epochs of these classes, and their one-hot columns."""
    columns = [signals.classes.index(name) for name in classes]
    trials = (replace(trial, targets=trial.targets[:, columns]) for trial in signals.trials)
    return replace(
        signals,
        layout=signals.layout.with_classes(classes),
        trials=tuple(trial for trial in trials if trial.targets.any()),
    )


def _find_events(recording: Recording, classify: Classify, notes: list[Note]) -> Iterator[_Event]:
    """Yield an event for each usable trial, and append a note to ``notes`` for the others."""
    for trial in sorted(recording.trials, key=lambda trial: trial.start_s):
        if trial.rejected:
            continue
        label = trial.label
        zero_s = trial.stop_s if classify.align == "end" else trial.start_s
        if classify.labels == "direction" or classify.align == "target":
            if not (arrival := _find_reach(recording, trial)):
                notes.append(
                    _dropped_note(recording.name, trial, "the hand is lost or does not move")
                )
                continue
            if classify.align == "target":
                zero_s = arrival[0]
            if classify.labels == "direction":
                label = str(round(arrival[1] * classify.n_directions) % classify.n_directions + 1)
        if label is None:
            notes.append(_dropped_note(recording.name, trial, "it has no class"))
        else:
            yield _Event(trial, label, zero_s)


def _find_reach(recording: Recording, trial: Trial) -> tuple[float, float] | None:
    """Return when the hand reaches its target, and the direction as a fraction of a full turn."""
    if recording.targets is None:
        raise PremovError(
            f"{recording.name} has no hand position, from which to find targets and directions. "
            "Set data.targets, or classify.labels=annotations classify.align=start "
            "classify.epoch_s=null."
        )
    edges_s = np.array([trial.start_s, trial.stop_s]) - recording.start_s
    first, last = (edges_s * recording.sfreq).round().clip(0).astype(int)
    path = recording.targets.values[:, first:last]
    valid = np.flatnonzero(np.isfinite(path).all(0))
    path = path[:, valid] - path[:, valid[:1]]
    distance = np.linalg.norm(path, axis=0)
    if not distance.any():
        return None
    reached = np.argmax(distance >= _REACH_FRACTION * distance.max())
    x, y = np.append(path[:, reached], 0)[:2]
    time_s = recording.start_s + (first + valid[reached]) / recording.sfreq
    return float(time_s), float(np.arctan2(y, x) / (2 * np.pi))


def _epoch_s(events: Sequence[_Event], classify: Classify) -> tuple[float, float]:
    """Return the epoch's (start, stop) in seconds from time 0.

    By default it starts at time 0 if the trials are aligned to their start, and otherwise ends
    there.
    """
    if classify.epoch_s:
        return classify.epoch_s
    spans_s = np.minimum(
        [_span_s(event, classify) for event in events], classify.longest_s or np.inf
    )
    length_s = float(spans_s[spans_s >= np.median(spans_s) / 2].min())
    return (0, length_s) if classify.align == "start" else (-length_s, 0)


def _span_s(event: _Event, classify: Classify) -> float:
    return (event.trial.stop_s if classify.align == "start" else event.zero_s) - event.trial.start_s


def _amplitude_rejection(eeg: np.ndarray, limit_uv: float | None) -> str:
    """Return why the epoch is rejected, or "". The threshold is fixed, so nothing can leak."""
    if limit_uv and 1e6 * np.abs(eeg - eeg.mean(1, keepdims=True)).max() > limit_uv:
        return f"it has an artefact above {limit_uv:g} µV"
    return ""


def _dropped_note(recording: str, trial: Trial, reason: str) -> Note:
    return Code.TRIAL_DROPPED.note(recording=recording, trial=trial.number, cause=reason)
