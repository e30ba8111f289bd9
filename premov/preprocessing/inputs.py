"""Which channels of a subject's recordings are fit to be inputs, and which of their samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from premov.channels import canonical, find_channel, match_channels
from premov.config.settings import Recipe
from premov.errors import PremovError
from premov.notes import Note, listing
from premov.preprocessing.filling import fill_in
from premov.preprocessing.quality import (
    BadStretch,
    ChannelVerdict,
    find_bad_stretches,
    judge_channels,
)
from premov.preprocessing.quality.bridging import describe_stretches, touched_rows
from premov.preprocessing.quality.scale import check_scale
from premov.recording import BRAIN, Recording
from premov.shell import excluding

_REMEDY = "Set data.rename, or choose others with preprocess.channels (null takes all)."
_MISSING = ChannelVerdict("no", "missing", final=True)
_MUCH = 0.1  # of a subject's time. Losing more than this costs more than losing one channel.


@dataclass(frozen=True, eq=False)
class Inputs:
    """The channels that are good in every recording, and what is still not EEG in each.

    ``harmful`` are those of the ``stretches`` that can reach the decoder. ``eog_inputs`` are EOG
    channels among ``eeg``.
    """

    eeg: tuple[str, ...]
    eog: tuple[str, ...]
    stretches: dict[Recording, list[BadStretch]]
    harmful: dict[Recording, list[BadStretch]]
    notes: list[Note]
    eog_inputs: tuple[str, ...]

    def named_stretches(self) -> tuple[tuple[str, BadStretch], ...]:
        return tuple((r.name, bad) for r, own in self.harmful.items() for bad in own)


def choose_inputs(recordings: Sequence[Recording], recipe: Recipe, trusted: bool = False) -> Inputs:
    """One subject's inputs, with a note on all that is left out.

    If the channels' types are ``trusted``, one that is unclear is a warning, and not a refusal.
    """
    for recording in () if recipe.fill_in else recordings:
        match_channels(recipe.channels or (), recording.raw.ch_names, recording.name, _REMEDY)
    verdicts = _shared_verdicts(recordings, recipe)
    named = [name for name in verdicts if find_channel(name, recipe.channels or ())]
    if recipe.fill_in:  # a bad channel is then better left out
        named = [name for name in named if verdicts[name].use != "no"]
    if not recipe.channels and not trusted:
        _refuse_unclear(verdicts, recipe)
    eeg, eog, notes = [], [], []
    for name, verdict in verdicts.items():
        if name in named and verdict.final:
            raise PremovError(
                f"Channel {name} is {verdict.reason}, and the recipe needs it. "
                f"Add {excluding([*recipe.exclude, name])}, or set preprocess.channels."
            )
        if verdict.use == "eeg":
            eeg.append(name)
        elif name in named:
            eeg.append(name)
            reason = f"it is {verdict.reason}, and is an input as preprocess.channels names it"
            notes.append(Note("warning", name, reason))
        elif trusted and verdict.use == "unclear" and not recipe.channels:
            eeg.append(name)
            reason = (
                f"it is {verdict.reason}, and is an input as its type is EEG. If it is a sensor, "
                "the score says nothing about the brain: add it to preprocess.exclude"
            )
            notes.append(Note("warning", name, reason))
        elif verdict.use == "eog":
            eog.append(name)
        else:
            notes.append(Note("channel", name, verdict.reason))
    renamed = _other_names(recordings, list(verdicts))
    notes += [Note("warning", name, reason) for name, reason in renamed.items()]
    if not eeg and renamed:
        name, reason = next(iter(renamed.items()))
        raise PremovError(f"{name} shares no usable EEG channel with the other runs: {reason}.")
    if not eeg:
        why_not = "".join(f" {note.item} is {note.reason}." for note in notes[:3])
        raise PremovError(
            f"{recordings[0].name} has no usable EEG channel.{why_not} "
            "Run premov inspect on it to see its channels."
        )

    stretches = {r: find_bad_stretches(r, eeg + eog) for r in recordings}
    optional = [name for name in eeg + eog if recipe.fill_in or name not in named]
    broken = _often_bad(stretches, eeg, optional)
    notes += [Note("channel", name, reason) for name, reason in broken.items()]
    eeg, eog = ([name for name in names if name not in broken] for names in (eeg, eog))
    stretches = {r: _without(own, list(broken)) for r, own in stretches.items()}
    unread = _unread(eeg, eog, recipe, recordings[0].name)
    harmful = {r: _without(own, unread) for r, own in stretches.items()}
    for recording, own in harmful.items():
        for sentence in describe_stretches(own, len(eeg + eog) - len(unread)):
            notes.append(Note("warning", recording.name, f"{sentence}, which is left out"))
    notes += check_scale(recordings, eeg)
    eog_inputs = tuple(name for name in eeg if verdicts[name].use == "eog")
    return Inputs(tuple(eeg), tuple(eog), stretches, harmful, notes, eog_inputs)


def _other_names(recordings: Sequence[Recording], names: Sequence[str]) -> dict[str, str]:
    """The runs that lack some of the first one's channels, and have others in their place."""
    first, found = recordings[0], {}
    theirs = [name for name in names if find_channel(name, first.raw.ch_names)]
    for recording in recordings[1:] if len(theirs) < len(names) else ():
        own = recording.raw.ch_names
        extra = [name for name in names if name not in theirs and find_channel(name, own)]
        if extra and (lacking := [name for name in theirs if not find_channel(name, own)]):
            found[recording.run] = (
                f"it has {listing(extra, 4)} where {first.run} has {listing(lacking, 4)}. If they "
                "are the same electrodes, give them the same names with data.rename"
            )
    return found


def _unread(eeg: list[str], eog: list[str], recipe: Recipe, source: str) -> list[str]:
    """The channels that serve only the audit, where no cleaning mixes them into the chosen ones."""
    is_apart = recipe.reference == "chosen" and recipe.ica == "none" and not recipe.eog_regression
    if not is_apart or not recipe.channels:
        return []
    wanted = [name for name in recipe.channels if not find_channel(name, recipe.exclude)]
    columns = fill_in(wanted, eeg, source).matrix.T
    return [name for name, column in zip(eeg, columns, strict=True) if not column.any()] + eog


def read_channels(recording: Recording, names: Sequence[str]) -> np.ndarray:
    """A copy of those channels in that order: float64 volts, [channels, samples]."""
    picks = match_channels(names, recording.raw.ch_names, recording.name, _REMEDY)
    return np.asarray(recording.raw.get_data(np.array(picks)))


def _shared_verdicts(recordings: Sequence[Recording], recipe: Recipe) -> dict[str, ChannelVerdict]:
    """One verdict on each channel that is named or has an input's type, unless it is excluded."""
    names: list[str] = []
    for recording in recordings:
        known, raw = names.copy(), recording.raw
        for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True):
            is_offered = kind in (*BRAIN, "eog") or find_channel(name, recipe.channels or ())
            if is_offered and not find_channel(name, known):
                names.append(name)
    excluded = {canonical(name) for name in recipe.exclude}
    judged = {recording: judge_channels(recording) for recording in recordings}
    return {name: _worst(name, judged) for name in names if canonical(name) not in excluded}


def _worst(name: str, judged: dict[Recording, dict[str, ChannelVerdict]]) -> ChannelVerdict:
    """A doubt counts if it holds for much of the time: one short trial can look odd by chance."""
    own = {}
    for recording, verdicts in judged.items():
        found = find_channel(name, recording.raw.ch_names)
        own[recording] = verdicts[recording.raw.ch_names[found[0]]] if found else _MISSING
    usable = [verdict for verdict in own.values() if verdict.use in ("eeg", "eog")]
    doubted = [r for r, verdict in own.items() if verdict.use in ("no", "unclear")]
    final = [r for r in doubted if own[r].final]
    share = sum(r.duration_s for r in doubted) / sum(r.duration_s for r in own)
    if not final and share <= _MUCH:
        return usable[0]
    first = (final or [r for r in doubted if own[r].use == "no"] or doubted)[0]
    return replace(own[first], reason=f"{own[first].reason} in {first.name}")


def _refuse_unclear(verdicts: dict[str, ChannelVerdict], recipe: Recipe) -> None:
    if unclear := [name for name, verdict in verdicts.items() if verdict.use == "unclear"]:
        why = " ".join(f"{name} is {verdicts[name].reason}." for name in unclear[:3])
        word = excluding([*recipe.exclude, *unclear])
        raise PremovError(
            f"These channels may not be EEG: {listing(unclear)}. {why} A sensor that moves with "
            f"the body would pass for decoding. Add {word} to leave them "
            "out, or name all the EEG channels in preprocess.channels."
        )


def _often_bad(
    stretches: dict[Recording, list[BadStretch]], eeg: Sequence[str], optional: Sequence[str]
) -> dict[str, str]:
    """The ``optional`` channels that are bad for much of the time in which most others are good."""
    total = sum(r.duration_s for r in stretches)
    lost = dict.fromkeys(optional, 0.0)
    longest: dict[str, tuple[float, str]] = {}
    for recording, own in stretches.items():
        n_times, sfreq = int(recording.raw.n_times), recording.sfreq
        by_channel: dict[str, list[BadStretch]] = {}
        for bad in own:
            for name in bad.channels:
                by_channel.setdefault(name, []).append(bad)
        masks = {name: touched_rows(bads, n_times, sfreq) for name, bads in by_channel.items()}
        n_bad = sum(masks[name].astype(np.int16) for name in eeg if name in masks)
        for name in lost.keys() & masks.keys():
            lost[name] += np.count_nonzero(masks[name] & (n_bad < len(eeg) / 2)) / sfreq
            for bad in by_channel[name]:
                found = (bad.stop_s - bad.start_s, f"{bad.reason} in {recording.name}")
                longest[name] = max(found, longest.get(name, found))
    broken = {
        name: f"bad for {n / total:.0%} of the time: {longest[name][1]}"
        for name, n in lost.items()
        if n > _MUCH * total
    }
    # If that is most of the cap, the fault lies with those times rather than with the channels.
    return broken if len(broken.keys() & set(eeg)) < len(eeg) / 2 else {}


def _without(stretches: Sequence[BadStretch], names: Sequence[str]) -> list[BadStretch]:
    rest = [
        replace(bad, channels=tuple(name for name in bad.channels if name not in names))
        for bad in stretches
    ]
    return [bad for bad in rest if bad.channels]
