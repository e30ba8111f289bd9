"""Whether each channel of a recording is EEG, by its type, its name and its signal."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from premov.channels import is_electrode, type_by_name
from premov.preprocessing.montage import with_positions
from premov.preprocessing.quality.excerpts import excerpt_samples, read_excerpts
from premov.preprocessing.quality.likeness import unlike_eeg
from premov.recording import BRAIN, Recording

FEW_LEVELS = 12
_COPY_R = 0.9999
_NEAR_COPY_R = 0.98  # enough without an electrode's name, in a recording too long for chance
_LONG_S = 10


@dataclass(frozen=True)
class ChannelVerdict:
    """What a channel can be used as. ``reason`` completes the sentence "The channel is ...".

    ``final`` says that naming it in ``preprocess.channels`` does not make it an input.
    """

    use: Literal["eeg", "eog", "no", "unclear"]
    reason: str
    final: bool = False


def judge_channels(recording: Recording) -> dict[str, ChannelVerdict]:
    """A verdict on every channel of the recording, in its order."""
    return dict(
        zip(recording.raw.ch_names, _judge(with_positions(recording)).values(), strict=True)
    )


def _judge(recording: Recording) -> dict[str, ChannelVerdict]:
    raw = recording.raw
    kinds = dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
    verdicts = {name: _by_label(recording, name, kind) for name, kind in kinds.items()}
    names = [name for name in kinds if verdicts[name].use != "no"]
    if not names:
        return verdicts
    excerpts = dict(zip(names, read_excerpts(recording, names), strict=True))
    for name in names:
        if fault := _emptiness(recording, name, excerpts[name]):
            verdicts[name] = ChannelVerdict("no", fault, final=True)

    def remaining() -> dict[str, np.ndarray]:
        return {name: excerpts[name] for name in names if verdicts[name].use == "eeg"}

    for rule in (_housekeeping, _copies):
        found = rule(recording, remaining())
        verdicts |= {name: ChannelVerdict("no", reason) for name, reason in found.items()}
    # Someone chose the type of an ECoG or sEEG channel, whereas readers call anything EEG.
    scalp = {name: values for name, values in remaining().items() if kinds[name] == "eeg"}
    unnamed = {name: values for name, values in scalp.items() if not is_electrode(name)}
    doubts = unlike_eeg(scalp, recording.sfreq)
    if recording.raw.n_times >= _LONG_S * recording.sfreq:
        doubts |= _copies(recording, unnamed, _NEAR_COPY_R)
    return verdicts | {name: ChannelVerdict("unclear", reason) for name, reason in doubts.items()}


def _by_label(recording: Recording, name: str, kind: str) -> ChannelVerdict:
    if name in recording.raw.info["bads"]:
        return ChannelVerdict("no", "marked bad", final=True)
    if recording.targets is not None and name in recording.targets.names:
        return ChannelVerdict("no", "a target", final=True)
    named = type_by_name(name) if kind == "eeg" else None
    if "eog" in (kind, named):
        return ChannelVerdict("eog", "an eye channel")
    if named:
        return ChannelVerdict("no", "not EEG by its name")
    if kind not in BRAIN:
        return ChannelVerdict("no", f"of type {kind}")
    return ChannelVerdict("eeg", "EEG" if kind == "eeg" else f"of type {kind}")


def _emptiness(recording: Recording, name: str, excerpts: np.ndarray) -> str:
    if excerpts.max() > excerpts.min():  # false with any NaN
        return ""
    values = recording.raw.get_data([recording.raw.ch_names.index(name)])[0]
    known = values[np.isfinite(values)]
    if len(known) < len(values) / 2:
        return "mostly NaN"
    return "" if np.ptp(known) else "flat"


def _housekeeping(recording: Recording, excerpts: dict[str, np.ndarray]) -> dict[str, str]:
    """Counters, clocks, flags and whatever else moves in steps, where EEG never stands still."""
    found, changes, levels = {}, {}, {}
    for name, values in excerpts.items():
        steps = np.diff(values)
        ups, downs = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
        if ups + downs > 50 and min(ups, downs) < 0.08 * (ups + downs):
            found[name] = "a counter or a clock"
        else:
            changes[name] = ups + downs
            levels[name] = len(np.unique(values[:, :: 1 + values.size // 1000]))
    # Against the liveliest channel, since a pause or a coarse amplifier affects them all.
    most_changes, most_levels = max(changes.values(), default=0), max(levels.values(), default=0)
    for name in changes:
        if levels[name] <= FEW_LEVELS and most_levels > 8 * levels[name]:
            found[name] = "a flag or a rating with few levels"
        elif changes[name] < 0.25 * most_changes:
            found[name] = "at a standstill most of the time"
    return found


def _copies(
    recording: Recording, excerpts: dict[str, np.ndarray], least_r: float = _COPY_R
) -> dict[str, str]:
    """Channels that are a target under another name, in any unit."""
    if recording.targets is None or not excerpts:
        return {}
    every = 1 + next(iter(excerpts.values())).size // 2000
    channels = np.array([values.ravel()[::every] for values in excerpts.values()])
    targets = recording.targets.values[:, excerpt_samples(recording).ravel()[::every]]
    found = {}
    for target, values in zip(recording.targets.names, targets, strict=True):
        known = np.isfinite(values) & np.isfinite(channels).all(0)
        if known.sum() < 50 or not np.ptp(values[known]):
            continue
        x, y = channels[:, known], values[known] - values[known].mean()
        x = x - x.mean(1, keepdims=True)
        products, norms = np.abs(x @ y), np.linalg.norm(x, axis=1) * np.linalg.norm(y)
        for name, product, norm in zip(excerpts, products, norms, strict=True):
            if product > least_r * norm:
                found[name] = f"a copy of the target {target}"
    return found
