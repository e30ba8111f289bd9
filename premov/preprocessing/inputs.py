"""Choose a subject's input channels, and find the stretches in which they are not EEG.

`choose_inputs` judges the channels over all the recordings. `keep_first_minute_channels` is for
data whose later part may be tested, and so must not influence the decoder: a channel that fails
after the first minute stays an input, and is interpolated only while it is bad.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from mne import create_info
from mne.io import RawArray

from premov.channels import canonical, find_channel, match_channels
from premov.checks.policy import Policy
from premov.config.settings import Recipe
from premov.errors import PremovError, PreprocessError
from premov.notes import Code, Note, listing
from premov.preprocessing.bridging import describe_stretches, touched_rows
from premov.preprocessing.interpolation import can_interpolate, interpolate_channels
from premov.preprocessing.screening import (
    BadStretch,
    ChannelVerdict,
    find_bad_stretches,
    judge_channels,
    unit_notes,
)
from premov.recording import BRAIN, Recording
from premov.shell import excluding

_REMEDY = "Set data.rename, or choose others with preprocess.channels (null takes all)."
_MISSING = ChannelVerdict("no", "missing", final=True)
# Of a subject's recording time. Beyond this, dropping the channel costs less than masking it.
_MAX_BAD_FRACTION = 0.1
_FIRST_MINUTE_S = 60


@dataclass(frozen=True, eq=False)
class Inputs:
    """The channels that are good in every recording, and each recording's bad stretches.

    ``harmful`` are the ``stretches`` that can affect the decoder's input. ``eog_inputs`` are the
    EOG channels among ``eeg``.
    """

    eeg: tuple[str, ...]
    eog: tuple[str, ...]
    stretches: dict[Recording, list[BadStretch]]
    harmful: dict[Recording, list[BadStretch]]
    notes: list[Note]
    eog_inputs: tuple[str, ...]

    def stretches_by_name(self) -> tuple[tuple[str, BadStretch], ...]:
        """Return each harmful stretch with the name of its recording."""
        return tuple(
            (recording.name, bad)
            for recording, stretches in self.harmful.items()
            for bad in stretches
        )


def choose_inputs(recordings: Sequence[Recording], recipe: Recipe, trusted: bool = False) -> Inputs:
    """Choose one subject's input channels, with a note on everything that is left out.

    If the channel types are ``trusted``, a channel that may not be EEG gives a warning, and not an
    error.
    """
    if not recipe.fill_in:
        for recording in recordings:
            match_channels(recipe.channels or (), recording.raw.ch_names, recording.name, _REMEDY)
    verdicts = _shared_verdicts(recordings, recipe)
    named = [name for name in verdicts if find_channel(name, recipe.channels or ())]
    if recipe.fill_in:  # drop a bad channel, so that it is interpolated
        named = [name for name in named if verdicts[name].use != "no"]
    if not recipe.channels and not trusted:
        _refuse_unclear(verdicts, recipe)
    eeg, eog, notes = [], [], []
    for name, verdict in verdicts.items():
        if name in named and verdict.final:
            raise PreprocessError(
                f"Channel {name} is {verdict.reason}, and the recipe needs it. "
                f"Add {excluding([*recipe.exclude, name])}, or set preprocess.channels."
            )
        if verdict.use == "eeg":
            eeg.append(name)
        elif name in named:
            eeg.append(name)
            notes.append(Code.DOUBTFUL_NAMED_CHANNEL.note(channel=name, cause=verdict.reason))
        elif trusted and verdict.use == "unclear" and not recipe.channels:
            eeg.append(name)
            notes.append(Code.DOUBTFUL_TYPED_CHANNEL.note(channel=name, cause=verdict.reason))
        elif verdict.use == "eog":
            eog.append(name)
        else:
            cause, by_role = verdict.reason, verdict.by_role
            notes.append(Code.CHANNEL_DROPPED.note(channel=name, cause=cause, by_role=by_role))
    mismatches = _naming_mismatches(recordings, list(verdicts))
    notes += [
        Code.CHANNELS_RENAMED.note(run=run, description=text) for run, text in mismatches.items()
    ]
    if not eeg and mismatches:
        name, reason = next(iter(mismatches.items()))
        raise PremovError(f"{name} shares no usable EEG channel with the other runs: {reason}.")
    if not eeg:
        reasons = "".join(f" {note.item} is {note.reason}." for note in notes[:3])
        remedy = "Run premov inspect on it to see its channels."
        if recipe.inputs == "eeg":
            remedy += " For inputs that are not EEG, such as EMG, use preprocess=features."
        raise PremovError(f"{recordings[0].name} has no usable EEG channel.{reasons} {remedy}")

    policy = Policy(checks=recipe.checks)
    stretches = {r: find_bad_stretches(r, eeg + eog, policy) for r in recordings}
    optional = [name for name in eeg + eog if recipe.fill_in or name not in named]
    broken = _often_bad_channels(stretches, eeg, optional)
    notes += [
        Code.CHANNEL_DROPPED.note(channel=name, cause=cause) for name, cause in broken.items()
    ]
    eeg = [name for name in eeg if name not in broken]
    eog = [name for name in eog if name not in broken]
    stretches = {r: _without_channels(bads, list(broken)) for r, bads in stretches.items()}
    unused = _unused_channels(eeg, eog, recipe, recordings[0].name)
    harmful = {r: _without_channels(bads, unused) for r, bads in stretches.items()}
    for recording, bads in harmful.items():
        for sentence in describe_stretches(bads, len(eeg + eog) - len(unused)):
            notes.append(Code.BAD_STRETCH.note(recording=recording.name, description=sentence))
    if recipe.inputs == "eeg":
        notes += unit_notes(recordings, eeg, policy)
    elif not recipe.channels:
        notes += _mixed_type_notes(recordings[0], eeg)
    eog_inputs = tuple(name for name in eeg if verdicts[name].use == "eog")
    return Inputs(tuple(eeg), tuple(eog), stretches, harmful, notes, eog_inputs)


def read_channels(recording: Recording, names: Sequence[str]) -> np.ndarray:
    """Return a copy of those channels, in that order, as float64 volts [channels, samples]."""
    picks = match_channels(names, recording.raw.ch_names, recording.name, _REMEDY)
    return np.asarray(recording.raw.get_data(np.array(picks)))


def keep_first_minute_channels(
    recordings: Sequence[Recording], recipe: Recipe, trusted: bool
) -> tuple[list[Recording], list[Note]]:
    """Return recordings whose good channels are those of the first minute, and notes.

    A channel that is bad in the first minute is marked bad throughout. One that fails later is
    interpolated where it is bad.
    """
    durations_s = [recording.duration_s for recording in recordings]
    remaining_s = _FIRST_MINUTE_S - np.cumsum([0, *durations_s[:-1]])
    first_minute = [
        _cropped(recording, seconds)
        for recording, seconds in zip(recordings, remaining_s, strict=True)
        if seconds >= 1
    ]
    good_at_first = choose_inputs(first_minute, recipe, trusted).eeg
    good_throughout = choose_inputs(recordings, recipe, trusted).eeg
    bad_at_first = [name for name in good_throughout if name not in good_at_first]
    failing_later = [
        name
        for name in good_at_first
        if name not in good_throughout and can_interpolate([name], good_at_first)[0]
    ]
    if not bad_at_first and not failing_later:
        return list(recordings), []
    policy = Policy(checks=recipe.checks)
    repaired, notes = [], []
    for i, recording in enumerate(recordings):
        raw = recording.raw.copy().load_data(verbose="error")
        good = choose_inputs([recording], recipe, trusted).eeg
        others = [
            name for name in good if name not in failing_later and find_channel(name, good_at_first)
        ]
        for name in failing_later:
            wanted = [name, *(c for c in others if find_channel(c, recipe.channels or others))]
            is_bad_throughout = i >= len(first_minute) and not find_channel(name, good)
            bad = (
                []
                if is_bad_throughout
                else find_bad_stretches(recording, _names_in(name, recording), policy)
            )
            if not is_bad_throughout and not bad:
                continue
            weights = interpolate_channels(wanted, others, recording.name).matrix[0]
            interpolated = weights @ read_channels(recording, others)
            if not _names_in(name, recording):
                info = create_info([name], recording.sfreq, "eeg")
                raw.add_channels(
                    [RawArray([interpolated], info, raw.first_samp, verbose="error")], True
                )
            row = find_channel(name, raw.ch_names)[0]
            raw.info["bads"] = [other for other in raw.info["bads"] if other != raw.ch_names[row]]
            spans = (
                [slice(None)] if is_bad_throughout else [b.samples(recording.sfreq) for b in bad]
            )
            for span in spans:
                offset = _dc_offset(raw[row][0][0], interpolated, span)
                raw[row, span] = interpolated[span] + offset
            notes.append(Code.CHANNEL_FAILS_LATER.note(channels=name, recording=recording.name))
        raw.info["bads"] += [c for name in bad_at_first for c in _names_in(name, recording)]
        repaired.append(replace(recording, raw=raw))
    return repaired, notes


def _naming_mismatches(recordings: Sequence[Recording], names: Sequence[str]) -> dict[str, str]:
    """Describe each run that lacks channels of the first run, and has others in their place."""
    first = recordings[0]
    first_names = [name for name in names if find_channel(name, first.raw.ch_names)]
    if len(first_names) == len(names):
        return {}
    mismatches = {}
    for recording in recordings[1:]:
        run_names = recording.raw.ch_names
        extra = [
            name for name in names if name not in first_names and find_channel(name, run_names)
        ]
        if extra and (
            lacking := [name for name in first_names if not find_channel(name, run_names)]
        ):
            mismatches[recording.run] = (
                f"it has {listing(extra, 4)} where {first.run} has {listing(lacking, 4)}. If they "
                "are the same electrodes, give them the same names with data.rename"
            )
    return mismatches


def _mixed_type_notes(recording: Recording, inputs: Sequence[str]) -> list[Note]:
    """Warn if the features are of several types, since a tracker's spare axis may be among them."""
    by_type: dict[str, list[str]] = {}
    for name, ch_type in zip(
        recording.raw.ch_names, recording.raw.get_channel_types(), strict=True
    ):
        if name in inputs:
            by_type.setdefault(ch_type, []).append(name)
    if len(by_type) < 2:
        return []
    types = ", ".join(f"{ch_type} ({listing(names, 3)})" for ch_type, names in by_type.items())
    return [Code.MIXED_INPUT_TYPES.note(types=types)]


def _unused_channels(eeg: list[str], eog: list[str], recipe: Recipe, source: str) -> list[str]:
    """Return the channels that only the audit reads, as no spatial step mixes them into inputs."""
    is_unmixed = recipe.reference == "chosen" and recipe.ica == "none" and not recipe.eog_regression
    if not is_unmixed or not recipe.channels:
        return []
    wanted = [name for name in recipe.channels if not find_channel(name, recipe.exclude)]
    columns = interpolate_channels(wanted, eeg, source).matrix.T
    return [name for name, column in zip(eeg, columns, strict=True) if not column.any()] + eog


def _shared_verdicts(recordings: Sequence[Recording], recipe: Recipe) -> dict[str, ChannelVerdict]:
    """Judge each channel that the recipe names or that has an input's type, unless excluded."""
    policy, as_features = Policy(checks=recipe.checks), recipe.inputs == "features"
    names: list[str] = []
    for recording in recordings:
        known, raw = names.copy(), recording.raw
        for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True):
            has_input_type = as_features or kind in (*BRAIN, "eog")
            is_candidate = has_input_type or find_channel(name, recipe.channels or ())
            if is_candidate and not find_channel(name, known):
                names.append(name)
    excluded = {canonical(name) for name in recipe.exclude}
    judged = {recording: judge_channels(recording, policy, as_features) for recording in recordings}
    return {name: _worst_verdict(name, judged) for name in names if canonical(name) not in excluded}


def _worst_verdict(name: str, judged: dict[Recording, dict[str, ChannelVerdict]]) -> ChannelVerdict:
    """Combine a channel's verdicts over the recordings.

    A doubtful verdict counts only if it covers much of the time, since one short trial can look odd
    by chance.
    """
    by_recording = {}
    for recording, verdicts in judged.items():
        matches = find_channel(name, recording.raw.ch_names)
        by_recording[recording] = (
            verdicts[recording.raw.ch_names[matches[0]]] if matches else _MISSING
        )
    usable = [verdict for verdict in by_recording.values() if verdict.use in ("eeg", "eog")]
    doubted = [r for r, verdict in by_recording.items() if verdict.use in ("no", "unclear")]
    final = [r for r in doubted if by_recording[r].final]
    share = sum(r.duration_s for r in doubted) / sum(r.duration_s for r in by_recording)
    if not final and share <= _MAX_BAD_FRACTION:
        return usable[0]
    first = (final or [r for r in doubted if by_recording[r].use == "no"] or doubted)[0]
    return replace(by_recording[first], reason=f"{by_recording[first].reason} in {first.name}")


def _refuse_unclear(verdicts: dict[str, ChannelVerdict], recipe: Recipe) -> None:
    if unclear := [name for name, verdict in verdicts.items() if verdict.use == "unclear"]:
        why = " ".join(f"{name} is {verdicts[name].reason}." for name in unclear[:3])
        word = excluding([*recipe.exclude, *unclear])
        raise PreprocessError(
            f"These channels may not be EEG: {listing(unclear)}. {why} A sensor that moves with "
            f"the body would pass for decoding. Add {word} to leave them "
            "out, or name all the EEG channels in preprocess.channels."
        )


def _often_bad_channels(
    stretches: dict[Recording, list[BadStretch]], eeg: Sequence[str], optional: Sequence[str]
) -> dict[str, str]:
    """Find the ``optional`` channels that are often bad while most others are good, and say why."""
    total_s = sum(r.duration_s for r in stretches)
    lost_s = dict.fromkeys(optional, 0.0)
    longest: dict[str, tuple[float, str]] = {}
    for recording, recording_stretches in stretches.items():
        n_times, sfreq = int(recording.raw.n_times), recording.sfreq
        by_channel: dict[str, list[BadStretch]] = {}
        for bad in recording_stretches:
            for name in bad.channels:
                by_channel.setdefault(name, []).append(bad)
        masks = {name: touched_rows(bads, n_times, sfreq) for name, bads in by_channel.items()}
        n_bad = sum(masks[name].astype(np.int16) for name in eeg if name in masks)
        for name in lost_s.keys() & masks.keys():
            lost_s[name] += np.count_nonzero(masks[name] & (n_bad < len(eeg) / 2)) / sfreq
            for bad in by_channel[name]:
                candidate = (bad.stop_s - bad.start_s, f"{bad.reason} in {recording.name}")
                longest[name] = max(candidate, longest.get(name, candidate))
    broken = {
        name: f"bad for {seconds / total_s:.0%} of the time: {longest[name][1]}"
        for name, seconds in lost_s.items()
        if seconds > _MAX_BAD_FRACTION * total_s
    }
    # If that is most of the montage, the fault lies with those times and not with the channels.
    return broken if len(broken.keys() & set(eeg)) < len(eeg) / 2 else {}


def _without_channels(stretches: Sequence[BadStretch], names: Sequence[str]) -> list[BadStretch]:
    remaining = [
        replace(bad, channels=tuple(name for name in bad.channels if name not in names))
        for bad in stretches
    ]
    return [bad for bad in remaining if bad.channels]


def _cropped(recording: Recording, duration_s: float) -> Recording:
    samples = recording.raw.get_data(stop=round(duration_s * recording.sfreq))
    raw = RawArray(samples, recording.raw.info, verbose="error")
    return replace(recording, raw=raw, targets=None, trials=())


def _names_in(name: str, recording: Recording) -> list[str]:
    return [recording.raw.ch_names[i] for i in find_channel(name, recording.raw.ch_names)]


def _dc_offset(recorded: np.ndarray, interpolated: np.ndarray, span: slice) -> float:
    """Return the electrode's DC offset just before ``span``. A step would look like a fault."""
    if not span.start:
        return 0.0
    return float(np.nan_to_num(recorded[span.start - 1] - interpolated[span.start - 1]))
