"""Stretches of a recording that are not EEG, by fixed rules that read no target."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from premov.channels import is_electrode, match_channels, type_by_name, with_position_names
from premov.preprocessing.quality.electrodes import jumps, loose_electrodes
from premov.preprocessing.quality.verdicts import FEW_LEVELS
from premov.recording import BRAIN, Recording, true_spans

_ALL_HELD_S = 0.02  # no amplifier repeats itself on every channel for this long
_ONE_HELD_S = 0.25
_SEVERAL = 4  # channels, which do not all agree by chance
_LOWEST_SFREQ = 50  # slower signals are features rather than voltages

Found = tuple[str, int, int, int]  # the reason, the channel's row, the first sample and the end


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


def find_bad_stretches(recording: Recording, channels: Sequence[str]) -> list[BadStretch]:
    """What is not EEG in those channels, by its start. Stretches may overlap."""
    if not channels:
        return []
    raw, sfreq = recording.raw, recording.sfreq
    picks = match_channels(channels, raw.ch_names, recording.name, "Check the channels' names.")
    names, eeg = [raw.ch_names[pick] for pick in picks], raw.get_data(np.array(picks))
    found: list[Found] = []
    known = np.zeros(eeg.shape, bool)

    def add(candidates: Iterator[Found]) -> None:
        for reason, row, start, stop in candidates:
            if not known[row, start:stop].all():
                known[row, start:stop] = True
                found.append((reason, row, start, stop))

    add(_annotated(recording, names))
    add(_not_finite(eeg))
    on_cap = with_position_names(raw.ch_names)
    names = [on_cap[pick] for pick in picks]
    kinds = [
        type_by_name(name) or kind if kind == "eeg" else kind
        for name, kind in zip(names, raw.get_channel_types(picks), strict=True)
    ]
    # A sensor that the user chose as an input may well stand still.
    electrodes = [row for row, kind in enumerate(kinds) if kind in (*BRAIN, "eog")]
    electrodes = [row for row in electrodes if is_electrode(names[row]) or not _is_flag(eeg[row])]
    if electrodes:
        add(_held(eeg, electrodes, sfreq))
    # Eye channels and those inside the skull have large waves of their own.
    scalp = [row for row in electrodes if kinds[row] == "eeg"]
    if scalp and sfreq >= _LOWEST_SFREQ:
        add(_faulty_electrodes(eeg, known, scalp, names, sfreq))

    together = defaultdict(list)
    for reason, row, start, stop in found:
        together[int(start), int(stop), reason].append(channels[row])
    return [
        BadStretch(start / sfreq, stop / sfreq, reason, tuple(own))
        for (start, stop, reason), own in sorted(together.items())
    ]


def _annotated(recording: Recording, names: Sequence[str]) -> Iterator[Found]:
    raw, marks = recording.raw, recording.raw.annotations
    for i, name in enumerate(marks.description):
        if name.lower().startswith("bad") and marks.duration[i] > 0:
            edges_s = marks.onset[i] - raw.first_time + np.array([0, marks.duration[i]])
            start, stop = (edges_s * recording.sfreq).round().clip(0, raw.n_times).astype(int)
            why = name[3:].strip("_ ")
            reason = f"annotated as bad ({why})" if why else "annotated as bad"
            for row, channel in enumerate(names):
                if not marks.ch_names[i] or channel in marks.ch_names[i]:
                    yield reason, row, start, stop


def _not_finite(eeg: np.ndarray) -> Iterator[Found]:
    for row, values in enumerate(eeg):
        if not (finite := np.isfinite(values)).all():
            for start, stop in true_spans(~finite):
                yield "NaN", row, start, stop


def _is_flag(values: np.ndarray) -> bool:
    if len(np.unique(values[:100])) > FEW_LEVELS:  # which settles nearly every channel quickly
        return False
    return 1 < len(np.unique(values)) <= FEW_LEVELS


def _held(eeg: np.ndarray, rows: list[int], sfreq: float) -> Iterator[Found]:
    """Zeros and repeated values: briefly on every channel, or for longer on one."""
    if len(rows) < len(eeg):
        eeg = eeg[rows]
    repeats = eeg[:, 1:] == eeg[:, :-1]
    if len(eeg) >= _SEVERAL:
        is_zero = eeg[0] == 0
        is_zero[is_zero] = ~eeg[:, is_zero].any(0)
        shared = [("filled with zeros", run) for run in true_spans(is_zero)]
        for run in _long_runs(repeats.all(0), max(4, _ALL_HELD_S * sfreq)):
            shared.append(("held at one value", run))
        for reason, (start, stop) in shared:
            repeats[:, start:stop] = False
            for row in rows:
                yield reason, row, start, stop
    for row, own in zip(rows, repeats, strict=True):
        shortest = max(20, _ONE_HELD_S * sfreq)
        if np.count_nonzero(own) > len(own) / 2:  # so coarse that it often repeats by chance
            shortest *= 4
        for start, stop in _long_runs(own, shortest):
            yield "flat or at its limit", row, start, stop


def _long_runs(repeats: np.ndarray, shortest: float) -> np.ndarray:
    """The samples [runs, 2] that are all equal, given which of them equal the next one."""
    if np.count_nonzero(repeats) < shortest - 1:
        return np.zeros((0, 2), int)
    runs = true_spans(repeats) + np.array([0, 1])
    return np.asarray(runs[runs[:, 1] - runs[:, 0] >= shortest])


def _faulty_electrodes(
    eeg: np.ndarray, known: np.ndarray, rows: list[int], names: Sequence[str], sfreq: float
) -> Iterator[Found]:
    if len(rows) < len(eeg):
        eeg, known = eeg[rows], known[rows]
    with np.errstate(invalid="ignore"):  # infinite samples, which are already known
        sudden = [jumps(values, own, sfreq) for values, own in zip(eeg, known, strict=True)]
        loose = list(loose_electrodes(eeg, known, sudden, [names[row] for row in rows], sfreq))
    for reason, i, start, stop in loose:
        yield reason, rows[i], start, stop
    for row, runs in zip(rows, sudden, strict=True):
        for start, stop in runs:
            yield "broken by a sudden jump", row, start, stop
