"""Decide which channels and stretches of a recording are usable.

The user's bad marks, the channel types and NaN samples always count. What `premov.checks` finds in
the signal counts as the policy decides.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from premov.channels import match_channels, type_by_name
from premov.checks import policy as rules
from premov.checks.amplitude import UNIT_REMEDY, check_gains, check_units
from premov.checks.channels import check_channels
from premov.checks.excerpts import read_excerpts
from premov.checks.policy import Action, Policy
from premov.checks.stretches import check_stretches
from premov.errors import PremovError
from premov.notes import Code, Note
from premov.preprocessing.montage import with_positions
from premov.recording import BRAIN, Recording, true_spans

_ALL_CHECKS = Policy()


@dataclass(frozen=True)
class ChannelVerdict:
    """What a channel can be used as. ``reason`` completes the sentence "The channel is ...".

    ``use`` is "eeg" for any input. If ``final``, not even ``preprocess.channels`` makes it one.
    ``by_role`` says that it records something else, such as a target, and has no fault.
    """

    use: Literal["eeg", "eog", "no", "unclear"]
    reason: str
    final: bool = False
    by_role: bool = False


@dataclass(frozen=True)
class BadStretch:
    """Samples of ``channels`` that are not EEG, in s from the recording's first sample.

    ``stop_s`` is excluded. ``reason`` completes the sentence "The EEG is ...".
    """

    start_s: float
    stop_s: float
    reason: str
    channels: tuple[str, ...]

    def samples(self, sfreq: float) -> slice:
        return slice(round(self.start_s * sfreq), round(self.stop_s * sfreq))


def judge_channels(
    recording: Recording, policy: Policy = _ALL_CHECKS, as_features: bool = False
) -> dict[str, ChannelVerdict]:
    """Return each channel's verdict, in order. ``as_features`` takes any type but triggers."""
    names, recording = recording.raw.ch_names, with_positions(recording)
    ch_types = zip(recording.raw.ch_names, recording.raw.get_channel_types(), strict=True)
    verdicts = {
        name: _verdict_by_label(recording, name, ch_type, as_features) for name, ch_type in ch_types
    }
    candidates = [name for name, verdict in verdicts.items() if verdict.use != "no"]
    for name in _mostly_nan(recording, candidates):
        verdicts[name] = ChannelVerdict("no", "mostly NaN", final=True)

    inputs = [name for name, verdict in verdicts.items() if verdict.use == "eeg"]
    eog = [name for name, verdict in verdicts.items() if verdict.use == "eog"]
    for finding in check_channels(recording, inputs, eog) if policy.checks else ():
        action = policy.decide(finding).action
        if action is Action.LEAVE_OUT:
            is_flat = finding.rule is rules.FLAT_CHANNEL
            verdicts[finding.channel] = ChannelVerdict("no", finding.evidence, final=is_flat)
        elif action is Action.REFUSE:
            verdicts[finding.channel] = ChannelVerdict("unclear", finding.evidence)
    return dict(zip(names, verdicts.values(), strict=True))


def find_bad_stretches(
    recording: Recording, channels: Sequence[str], policy: Policy = _ALL_CHECKS
) -> list[BadStretch]:
    """Return the stretches of those channels to leave out, by their start. They may overlap."""
    if not channels:
        return []
    raw, sfreq = recording.raw, recording.sfreq
    picks = match_channels(channels, raw.ch_names, recording.name, "Check the channels' names.")
    names, eeg = [raw.ch_names[pick] for pick in picks], raw.get_data(np.array(picks))
    rows_by_stretch: dict[tuple[int, int, str], list[int]] = defaultdict(list)
    is_marked = np.zeros(eeg.shape, bool)
    for reason, row, start, stop in (*_annotated_spans(recording, names), *_nan_spans(eeg)):
        if not is_marked[row, start:stop].all():
            is_marked[row, start:stop] = True
            rows_by_stretch[int(start), int(stop), reason].append(row)
    for finding in check_stretches(recording, picks, eeg, is_marked) if policy.checks else ():
        if policy.decide(finding).is_applied:
            rows_by_stretch[finding.start, finding.stop, finding.evidence] += finding.rows
    return [
        BadStretch(start / sfreq, stop / sfreq, reason, tuple(channels[row] for row in rows))
        for (start, stop, reason), rows in sorted(rows_by_stretch.items())
    ]


def unit_notes(
    recordings: Sequence[Recording], channels: Sequence[str], policy: Policy
) -> list[Note]:
    """Warn of an amplitude that no EEG has, and refuse recordings that cannot share a unit."""
    notes = []
    for finding in check_units(recordings, channels):
        action = policy.decide(finding).action
        if action is Action.REFUSE:
            raise PremovError(
                f"{finding.evidence}, so they are not in one unit. Save them alike, or leave one "
                "of them out."
            )
        if action is Action.WARN:
            notes.append(Code.IMPLAUSIBLE_UNIT.note(volts=finding.volts, remedy=UNIT_REMEDY))
    return notes


def gain_notes(
    recordings: Sequence[Recording], channels: Sequence[str], policy: Policy = _ALL_CHECKS
) -> list[Note]:
    """Warn of each run that seems to be saved with another gain than the subject's others."""
    return [
        Code.GAIN_MISMATCH.note(
            run=finding.recording,
            factor=max(finding.gain, 1 / finding.gain),
            direction="larger" if finding.gain > 1 else "smaller",
            other_run=finding.other_run,
        )
        for finding in check_gains(recordings, channels)
        if policy.decide(finding).action is Action.WARN
    ]


def _verdict_by_label(
    recording: Recording, name: str, ch_type: str, as_features: bool
) -> ChannelVerdict:
    if name in recording.raw.info["bads"]:
        return ChannelVerdict("no", "marked bad", final=True)
    if recording.targets is not None and name in recording.targets.names:
        return ChannelVerdict("no", "a target", final=True, by_role=True)
    named_type = type_by_name(name) if ch_type == "eeg" else None
    if as_features:
        if "stim" in (ch_type, named_type):  # its codes would tell the model the task
            return ChannelVerdict("no", "a trigger channel", by_role=True)
        return ChannelVerdict("eeg", f"of type {ch_type}")
    if "eog" in (ch_type, named_type):
        return ChannelVerdict("eog", "an eye channel")
    if named_type:
        return ChannelVerdict("no", "not EEG by its name", by_role=True)
    if ch_type not in BRAIN:
        return ChannelVerdict("no", f"of type {ch_type}", by_role=True)
    return ChannelVerdict("eeg", "EEG" if ch_type == "eeg" else f"of type {ch_type}")


def _mostly_nan(recording: Recording, names: Sequence[str]) -> Iterator[str]:
    """Yield the channels of which under half is finite. Only suspects are read in full."""
    if not names:
        return
    for name, excerpts in zip(names, read_excerpts(recording, names), strict=True):
        if not excerpts.max() > excerpts.min():  # true with any NaN
            values = recording.raw.get_data([recording.raw.ch_names.index(name)])[0]
            if np.isfinite(values).sum() < len(values) / 2:
                yield name


def _annotated_spans(
    recording: Recording, names: Sequence[str]
) -> Iterator[tuple[str, int, int, int]]:
    """Yield the reason, row, start and stop of each BAD annotation on each of the channels."""
    raw, annotations = recording.raw, recording.raw.annotations
    for i, description in enumerate(annotations.description):
        if description.lower().startswith("bad") and annotations.duration[i] > 0:
            edges_s = annotations.onset[i] - raw.first_time + np.array([0, annotations.duration[i]])
            start, stop = (edges_s * recording.sfreq).round().clip(0, raw.n_times).astype(int)
            cause = description[3:].strip("_ ")
            reason = f"annotated as bad ({cause})" if cause else "annotated as bad"
            for row, name in enumerate(names):
                if not annotations.ch_names[i] or name in annotations.ch_names[i]:
                    yield reason, row, start, stop


def _nan_spans(eeg: np.ndarray) -> Iterator[tuple[str, int, int, int]]:
    for row, values in enumerate(eeg):
        if not (is_finite := np.isfinite(values)).all():
            for start, stop in true_spans(~is_finite):
                yield "NaN", row, start, stop
