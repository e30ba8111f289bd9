"""Which channels of a subject's recordings are fit to be inputs."""

from collections.abc import Sequence

import numpy as np

from premov.channels import canonical, find_channel, match_channels
from premov.errors import PremovError
from premov.notes import Note
from premov.recording import BRAIN, Recording
from premov.settings import Recipe

_REMEDY = "Set data.rename, or choose others with preprocess.channels (null takes all)."


def choose_channels(
    recordings: Sequence[Recording], recipe: Recipe
) -> tuple[tuple[str, ...], tuple[str, ...], list[Note]]:
    """The EEG and the EOG channels that are good in every recording, and notes on the others."""
    kinds: dict[str, str] = {}
    for recording in recordings:
        known = list(kinds)
        types = recording.raw.get_channel_types()
        for name, kind in zip(recording.raw.ch_names, types, strict=True):
            if kind in (*BRAIN, "eog") and not find_channel(name, known):
                kinds[name] = kind
    excluded = {canonical(name) for name in recipe.exclude}
    names = [name for name in kinds if canonical(name) not in excluded]
    faults: dict[str, str] = {}
    for recording in recordings:
        if recipe.channels:
            match_channels(recipe.channels, recording.raw.ch_names, recording.name, _REMEDY)
        faults = _faults(recording, names) | faults
    eeg = tuple(name for name in names if kinds[name] != "eog" and name not in faults)
    for wanted in recipe.channels or ():
        if canonical(wanted) not in excluded and not find_channel(wanted, eeg):
            why = [fault for name, fault in faults.items() if canonical(name) == canonical(wanted)]
            raise PremovError(
                f"Channel {wanted} is {why[0] if why else 'not an EEG channel'}, and the recipe "
                f"needs it. Add preprocess.exclude=[{wanted}], or set preprocess.channels."
            )
    if not eeg:
        why_not = "".join(f" {name} is {fault}." for name, fault in list(faults.items())[:3])
        raise PremovError(
            f"{recordings[0].name} has no usable EEG channel.{why_not} "
            "Run premov inspect on it to see its channels."
        )
    eog = tuple(name for name in names if kinds[name] == "eog" and name not in faults)
    return eeg, eog, [Note("channel", name, fault) for name, fault in faults.items()]


def read_channels(recording: Recording, names: Sequence[str]) -> np.ndarray:
    """Those channels in that order: float64 volts, [channels, samples]."""
    picks = match_channels(names, recording.raw.ch_names, recording.name, _REMEDY)
    return np.asarray(recording.raw.get_data(np.array(picks)))


def _faults(recording: Recording, names: Sequence[str]) -> dict[str, str]:
    raw, faults = recording.raw, {}
    targets = () if recording.targets is None else recording.targets.names
    for name in names:
        found = find_channel(name, raw.ch_names)
        if not found:
            faults[name] = "missing"
        elif raw.ch_names[found[0]] in raw.info["bads"]:
            faults[name] = "marked bad"
        elif name in targets:
            faults[name] = "a target"
    present = [name for name in names if name not in faults]
    for name, values in zip(
        present, read_channels(recording, present) if present else (), strict=True
    ):
        finite = np.isfinite(values)
        if finite.mean() < 0.5:
            faults[name] = "mostly NaN"
        elif np.ptp(values if finite.all() else values[finite]) == 0:
            faults[name] = "flat"
    return {name: f"{fault} in {recording.name}" for name, fault in faults.items()}
