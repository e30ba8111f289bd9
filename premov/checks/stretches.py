"""Find the stretches of time in which channels are not EEG. No check here reads a target.

A recorder may fill a pause with zeros or repeat a sample. A scalp electrode that loses contact
pops, swings, drifts, picks up line noise or goes quiet. A blink is large too, but it is smooth and
over within half a second.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import binary_propagation, maximum_filter1d, minimum_filter1d

from premov.channels import is_electrode, near_eyes, type_by_name, with_position_names
from premov.checks import policy as rules
from premov.checks.channels import MAX_FLAG_LEVELS
from premov.checks.excerpts import positive_quantile
from premov.checks.policy import Finding, Rule
from premov.recording import BRAIN, Recording, true_spans

_ALL_FLAT_S = 0.02  # no amplifier repeats itself on every channel for this long
_ONE_FLAT_S = 0.25
_MIN_CHANNELS = 4  # this many do not all agree by chance
_MIN_SFREQ = 50  # slower signals are features rather than voltages
_MIN_DOUBLED = 100  # consecutive samples, which a coarse signal does not reach by chance


class _Limit(NamedTuple):
    """A threshold: ``factor`` times what is usual for the channel, and at least ``volts``."""

    factor: float
    volts: float


# A limit for one channel also needs it to stand out from the others. The higher limit for any
# channel does not, as all of them are affected when the reference comes off.
_POP = _Limit(30, 500e-6)
_BRIEF_SWING = _Limit(20, 8e-3)  # a tug on the cable gives a few millivolts, and stays in
_SWING_ONE, _SWING_ANY = _Limit(4, 250e-6), _Limit(6, 500e-6)
_DRIFT_ONE, _DRIFT_ANY = _Limit(6, 300e-6), _Limit(12, 1e-3)
_SLOW_DRIFT_ONE, _SLOW_DRIFT_ANY = _Limit(6, 450e-6), _Limit(8, 600e-6)
_LINE_NOISE_ONE = _Limit(15, 100e-6)
_MILD_DRIFT, _MILD_LINE_NOISE = _Limit(3, 150e-6), _Limit(8, 40e-6)  # no fault by themselves
_NEARLY_FLAT = 1 / 20  # of the channel's usual swing, and of the other channels'
_MAX_USUAL_VOLTS = 5e-3  # above this the unit is wrong, and limits in volts mean nothing

_BIN_S = 0.02  # means over this long hold little line noise or EMG
_BINS_PER_BLOCK = 12
_SUSTAINED_BLOCKS = 10
_DRIFT_BLOCKS, _SLOW_DRIFT_BLOCKS = 9, 17  # about 2 and 4 s


@dataclass(frozen=True, kw_only=True)
class StretchFinding(Finding):
    """A finding on the samples ``start:stop`` of ``rows``. Its evidence follows "The EEG is"."""

    rows: tuple[int, ...]
    start: int
    stop: int


class _Fault(NamedTuple):
    rule: Rule
    evidence: str
    row: int
    start: int
    stop: int


def check_stretches(
    recording: Recording, picks: Sequence[int], eeg: np.ndarray, is_marked: np.ndarray
) -> Iterator[StretchFinding]:
    """Yield the bad stretches of ``eeg`` [channels, samples], the recording's channels ``picks``.

    Samples in the mask ``is_marked`` are already known to be bad. Stretches may overlap.
    """
    raw, sfreq = recording.raw, recording.sfreq
    position_names = with_position_names(raw.ch_names)
    names = [position_names[pick] for pick in picks]
    ch_types = [
        type_by_name(name) or ch_type if ch_type == "eeg" else ch_type
        for name, ch_type in zip(names, raw.get_channel_types(picks), strict=True)
    ]
    is_bad = is_marked.copy()
    rows_by_fault = defaultdict(list)

    def add(faults: Iterator[_Fault]) -> None:
        for rule, evidence, row, start, stop in faults:
            if not is_bad[row, start:stop].all():
                is_bad[row, start:stop] = True
                rows_by_fault[rule, evidence, int(start), int(stop)].append(row)

    # A sensor that the user chose as an input may well stand still.
    electrodes = [row for row, ch_type in enumerate(ch_types) if ch_type in (*BRAIN, "eog")]
    electrodes = [row for row in electrodes if is_electrode(names[row]) or not _is_flag(eeg[row])]
    if electrodes:
        add(_flat_stretches(eeg, electrodes, sfreq))
    # EOG and intracranial channels have large waves of their own.
    scalp = [row for row in electrodes if ch_types[row] == "eeg"]
    if scalp and sfreq >= _MIN_SFREQ:
        add(_contact_faults(eeg, is_bad, scalp, names, sfreq))

    for (rule, evidence, start, stop), rows in rows_by_fault.items():
        yield StretchFinding(
            rule,
            recording.name,
            evidence,
            is_proven=True,
            span_s=(recording.start_s + start / sfreq, recording.start_s + stop / sfreq),
            rows=tuple(rows),
            start=start,
            stop=stop,
        )


def check_doubled_samples(recording: Recording, channels: Sequence[str]) -> Iterator[Finding]:
    """Find where each sample comes twice. That is no proof, as a slower signal may be held so."""
    raw, varying = recording.raw, []
    for name in channels:
        values = raw.get_data([raw.ch_names.index(name)])[0]
        finite = values[np.isfinite(values)]
        if len(finite) and np.ptp(finite):
            varying.append(values)
        if len(varying) == _MIN_CHANNELS:
            break
    if not varying:
        return
    repeats = np.asarray(~np.diff(varying).any(0))
    spans = true_spans(repeats[1:] != repeats[:-1])
    spans_s = spans[spans[:, 1] - spans[:, 0] >= _MIN_DOUBLED] / recording.sfreq
    if len(spans_s):
        start_s, stop_s = recording.start_s + spans_s[0, 0], recording.start_s + spans_s[-1, 1]
        evidence = (
            f"each sample comes twice from {start_s:.1f} to {stop_s:.1f} s. If they were saved "
            "twice by mistake, the EEG falls behind the targets from there on: remove the repeats"
        )
        yield Finding(rules.DOUBLED_SAMPLES, recording.name, evidence, False, (start_s, stop_s))


def _is_flag(values: np.ndarray) -> bool:
    if len(np.unique(values[:100])) > MAX_FLAG_LEVELS:  # settles nearly every channel quickly
        return False
    return 1 < len(np.unique(values)) <= MAX_FLAG_LEVELS


def _flat_stretches(eeg: np.ndarray, rows: list[int], sfreq: float) -> Iterator[_Fault]:
    """Find zeros and repeated values: brief ones on every channel, or longer ones on any."""
    if len(rows) < len(eeg):
        eeg = eeg[rows]
    repeats = eeg[:, 1:] == eeg[:, :-1]
    if len(eeg) >= _MIN_CHANNELS:
        is_zero = eeg[0] == 0
        is_zero[is_zero] = ~eeg[:, is_zero].any(0)
        on_all = [("filled with zeros", span) for span in true_spans(is_zero)]
        for span in _constant_spans(repeats.all(0), max(4, _ALL_FLAT_S * sfreq)):
            on_all.append(("held at one value", span))
        for evidence, (start, stop) in on_all:
            repeats[:, start:stop] = False
            for row in rows:
                yield _Fault(rules.FLAT_STRETCH, evidence, row, start, stop)
    for row, channel_repeats in zip(rows, repeats, strict=True):
        min_length = max(20, _ONE_FLAT_S * sfreq)
        if np.count_nonzero(channel_repeats) > len(channel_repeats) / 2:
            min_length *= 4  # the channel is so coarse that it often repeats by chance
        for start, stop in _constant_spans(channel_repeats, min_length):
            yield _Fault(rules.FLAT_STRETCH, "flat or at its limit", row, start, stop)


def _constant_spans(repeats: np.ndarray, min_length: float) -> np.ndarray:
    """Return the constant spans [spans, 2], given the mask of samples that equal the next one."""
    if np.count_nonzero(repeats) < min_length - 1:
        return np.zeros((0, 2), int)
    spans = true_spans(repeats) + np.array([0, 1])
    return np.asarray(spans[spans[:, 1] - spans[:, 0] >= min_length])


def _contact_faults(
    eeg: np.ndarray, is_bad: np.ndarray, rows: list[int], names: Sequence[str], sfreq: float
) -> Iterator[_Fault]:
    """Find the loose electrodes and the electrode pops among ``rows``."""
    if len(rows) < len(eeg):
        eeg, is_bad = eeg[rows], is_bad[rows]
    with np.errstate(invalid="ignore"):  # infinite samples, which are already marked
        pops = [_pops(values, mask, sfreq) for values, mask in zip(eeg, is_bad, strict=True)]
        loose = list(_loose_electrodes(eeg, is_bad, pops, [names[row] for row in rows], sfreq))
    for fault in loose:
        yield fault._replace(row=rows[fault.row])
    for row, spans in zip(rows, pops, strict=True):
        for start, stop in spans:
            yield _Fault(rules.ELECTRODE_POP, "broken by a sudden jump", row, start, stop)


def _pops(values: np.ndarray, is_bad: np.ndarray, sfreq: float) -> np.ndarray:
    """Return the spans [spans, 2] around steps that no EEG makes, outside the mask ``is_bad``."""
    steps = np.diff(values)
    np.abs(steps, out=steps)
    is_pop = steps > _POP.volts
    if is_pop.any():
        is_pop &= steps > _POP.factor * positive_quantile(steps[:: 1 + len(steps) // 2000])
        is_pop &= ~is_bad[1:] & ~is_bad[:-1]
    if not is_pop.any():
        return np.zeros((0, 2), int)
    # What lies between a step and the step back is no EEG either.
    return _merge_spans(true_spans(is_pop) + np.array([0, 1]), round(0.25 * sfreq))


def _loose_electrodes(
    eeg: np.ndarray,
    is_bad: np.ndarray,
    pops: Sequence[np.ndarray],
    names: Sequence[str],
    sfreq: float,
) -> Iterator[_Fault]:
    """Find where electrodes have no contact, from measures [channels, blocks] of about 0.24 s."""
    bin_size = round(_BIN_S * sfreq)
    block_size = bin_size * _BINS_PER_BLOCK
    n_blocks = eeg.shape[1] // block_size
    if n_blocks < 4:
        return
    blocks = eeg[:, : n_blocks * block_size].reshape(len(eeg), n_blocks, block_size)
    levels, swings, line_noise = _block_measures(blocks, bin_size, sfreq)
    is_valid = np.asarray(~is_bad[:, : n_blocks * block_size].reshape(blocks.shape).any(2))
    swings, line_noise = np.where(is_valid, swings, 0), np.where(is_valid, line_noise, 0)
    is_smooth = is_valid.copy()  # a pop is bridged separately, which loses less data
    for row, spans in enumerate(pops):
        for start, stop in spans:
            is_smooth[row, start // block_size : (stop - 1) // block_size + 1] = False
    levels = np.where(is_smooth, levels, np.nan)
    drift, slow_drift = _drift(levels, _DRIFT_BLOCKS), _drift(levels, _SLOW_DRIFT_BLOCKS)

    one_volt = 1.0
    if (usual_swing := positive_quantile(swings, 0.25)) > _MAX_USUAL_VOLTS:
        one_volt = usual_swing / 30e-6
    is_frontal = np.array([near_eyes(name) for name in names])
    allowance = np.where(is_frontal, 2, 1)[:, None]

    def exceeds(measure: np.ndarray, limit: _Limit, capped: bool = True) -> np.ndarray:
        usual = np.array([[positive_quantile(channel, 0.25)] for channel in measure])
        if capped:  # or a channel that is loose throughout would pass
            usual = np.minimum(usual, 2 * positive_quantile(usual))
        threshold = np.maximum(limit.factor * usual, limit.volts * one_volt)
        return np.asarray(measure > allowance * threshold)

    def median_channel(measure: np.ndarray) -> np.ndarray:
        return np.asarray(np.sort(measure, axis=0)[(len(measure) - 1) // 2])

    swinging = exceeds(swings, _SWING_ONE) & (swings > 3 * median_channel(swings))
    swinging |= exceeds(swings, _SWING_ANY)
    has_line_noise = exceeds(line_noise, _LINE_NOISE_ONE, capped=False)
    swinging |= has_line_noise & (line_noise > 5 * median_channel(line_noise))
    drifting = exceeds(drift, _DRIFT_ONE) & (drift > 4 * median_channel(drift))
    drifting |= exceeds(drift, _DRIFT_ANY)
    drifting_slowly = exceeds(slow_drift, _SLOW_DRIFT_ONE)
    drifting_slowly &= slow_drift > 4 * median_channel(slow_drift)
    drifting_slowly |= exceeds(slow_drift, _SLOW_DRIFT_ANY)
    drifting_mildly = exceeds(drift, _MILD_DRIFT)
    near_pop = maximum_filter1d(is_valid & ~is_smooth, _DRIFT_BLOCKS)  # no drift is measured there
    unstable = drifting_mildly | near_pop
    unstable[is_frontal] = False  # these drift whenever the eyes move
    has_mild_line_noise = exceeds(line_noise, _MILD_LINE_NOISE, capped=False)
    huge = exceeds(swings, _BRIEF_SWING) & is_smooth
    active_swing = np.array([[positive_quantile(channel, 0.9)] for channel in swings])
    quiet = is_valid & (swings < _NEARLY_FLAT * np.minimum(active_swing, median_channel(swings)))

    loose = huge.copy()
    for row in range(len(eeg)):
        # One swing shows in the drift of every block near it, so drift must last for longer.
        loose[row] |= _sustained(swinging[row]) | _sustained(drifting[row], 3 * _SUSTAINED_BLOCKS)
        loose[row] |= _sustained(drifting_slowly[row], 4 * _SUSTAINED_BLOCKS) & drifting_mildly[row]
        # A lamp causes line noise and a nod causes drift, but a poor contact causes both.
        for start, stop in true_spans(_sustained(has_mild_line_noise[row])):
            if stop - start >= 2 * _SUSTAINED_BLOCKS and unstable[row, start:stop].mean() > 0.6:
                loose[row, start:stop] = True
    # What disturbs much of the cap has reached the other channels too, if less visibly.
    n_many = max(3, len(eeg) / 2)
    loose |= _sustained((swinging | drifting).sum(0) >= n_many) | (loose.sum(0) >= n_many)

    for row in range(len(eeg)):
        # A loose electrode has quieter moments, so its stretch extends until the drift ends.
        loose[row] |= binary_propagation(loose[row] & ~huge[row], mask=drifting_mildly[row])
        for evidence, mask in (
            ("far too large, as from a loose electrode", loose[row]),
            ("nearly flat", _sustained(quiet[row])),
        ):
            if mask.any():
                # It starts and ends somewhere in the neighbouring blocks.
                spans = _merge_spans(true_spans(mask), _SUSTAINED_BLOCKS) + np.array([-1, 1])
                for start, stop in (spans * block_size).clip(0, eeg.shape[1]):
                    yield _Fault(rules.LOOSE_ELECTRODE, evidence, row, start, stop)


def _block_measures(blocks: np.ndarray, bin_size: int, sfreq: float) -> np.ndarray:
    """Return [3, channels, blocks]: the mean, the range of the bins' means, and the line noise."""
    n_times = blocks.shape[2]
    line_hz = [hz for hz in (50, 60) if hz < sfreq / 2]
    phases = 2 * np.pi * np.outer(np.arange(n_times) / sfreq, line_hz)
    sines = np.hstack([np.sin(phases), np.cos(phases)]) * np.hanning(n_times)[:, None] * 4 / n_times
    bins = np.eye(_BINS_PER_BLOCK).repeat(bin_size, axis=0) / bin_size
    weights = np.hstack([bins, sines - sines.mean(0)]).T
    measures = []
    for channel in blocks:
        means, line = np.split(weights @ channel.T, [_BINS_PER_BLOCK])
        measures.append([means.mean(0), np.ptp(means, axis=0), np.linalg.norm(line, axis=0)])
    return np.array(measures).swapaxes(0, 1)


def _drift(levels: np.ndarray, n_blocks: int) -> np.ndarray:
    """Return the range of the level over ``n_blocks``, after a median filter removes blinks."""
    padded = np.pad(levels, ((0, 0), (2, 2)), "edge")
    medians = np.sort(sliding_window_view(padded, 5, axis=1), axis=2)[:, :, 2]
    # Nothing is measured across a gap, after which the DC offset may differ.
    has_gap = maximum_filter1d(np.isnan(levels), n_blocks + 4)
    medians = np.nan_to_num(medians)
    ranges = maximum_filter1d(medians, n_blocks) - minimum_filter1d(medians, n_blocks)
    return np.where(has_gap, 0, ranges)


def _sustained(mask: np.ndarray, n_blocks: int = _SUSTAINED_BLOCKS) -> np.ndarray:
    """Keep the True blocks that lie in a window of ``n_blocks`` of which 80% are True."""
    if len(mask) < n_blocks or mask.sum() < 0.8 * n_blocks:
        return np.zeros(len(mask), bool)
    window = np.ones(n_blocks)
    is_full = np.convolve(mask, window, "valid") >= 0.8 * n_blocks
    return np.asarray(mask & (np.convolve(is_full, window) > 0))


def _merge_spans(spans: np.ndarray, max_gap: int) -> np.ndarray:
    """Merge the spans [spans, 2] that are at most ``max_gap`` apart."""
    is_apart = spans[1:, 0] - spans[:-1, 1] > max_gap
    return np.asarray(np.c_[spans[np.r_[True, is_apart], 0], spans[np.r_[is_apart, True], 1]])
