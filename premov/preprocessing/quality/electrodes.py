"""What a scalp electrode does when it loses contact: it jumps, swings, wanders, hums or dies.

A blink is large too, but it is smooth, and over within half a second.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import binary_propagation, maximum_filter1d, minimum_filter1d

from premov.channels import near_eyes
from premov.preprocessing.quality.excerpts import typical
from premov.recording import true_spans

# Each limit is a multiple of what is usual for the channel, and a least size in volts.
_JUMP = 30, 500e-6
_BRIEF = 20, 8e-3  # a tug on the cable gives a few millivolts, and stays in unless annotated
_SWING_ALONE, _SWING_TOGETHER = (4, 250e-6), (6, 500e-6)  # together: the reference has come off
_WANDER_ALONE, _WANDER_TOGETHER = (6, 300e-6), (12, 1e-3)
_ROAM_ALONE, _ROAM_TOGETHER = (6, 450e-6), (8, 600e-6)  # a wander over twice the time
_HUM_ALONE = 15, 100e-6
_RESTLESS_WANDER, _RESTLESS_HUM = (3, 150e-6), (8, 40e-6)  # no fault by themselves, but not calm
_DEAD = 1 / 20  # of its own usual swing, and of the other channels'
_MEAN_S = 0.02  # means over this long hold little of the mains and of muscles
_MEANS_A_BLOCK = 12
_LASTING = 10  # blocks
_WANDER_BLOCKS, _ROAM_BLOCKS = 9, 17  # about 2 and 4 s
_LARGEST_USUAL = 5e-3  # above this the unit is wrong, and limits in volts mean nothing


def jumps(values: np.ndarray, known: np.ndarray, sfreq: float) -> np.ndarray:
    """The samples [runs, 2] around steps that no EEG makes, away from those ``known`` as bad."""
    steps = np.diff(values)
    np.abs(steps, out=steps)
    is_jump = steps > _JUMP[1]
    if is_jump.any():
        is_jump &= steps > _JUMP[0] * typical(steps[:: 1 + len(steps) // 2000])
        is_jump &= ~known[1:] & ~known[:-1]
    if not is_jump.any():
        return np.zeros((0, 2), int)
    # What lies between a jump and the jump back is no EEG either.
    return _joined(true_spans(is_jump) + np.array([0, 1]), round(0.25 * sfreq))


def loose_electrodes(
    eeg: np.ndarray,
    known: np.ndarray,
    sudden: Sequence[np.ndarray],
    names: Sequence[str],
    sfreq: float,
) -> Iterator[tuple[str, int, int, int]]:
    """The reason, row, first sample and end of each stretch in which an electrode has no contact.

    ``known`` [channels, samples] and the runs in ``sudden`` are already known to be bad.
    """
    width = round(_MEAN_S * sfreq)
    block = width * _MEANS_A_BLOCK
    n_blocks = eeg.shape[1] // block
    if n_blocks < 4:
        return
    blocks = eeg[:, : n_blocks * block].reshape(len(eeg), n_blocks, block)
    levels, swings, hums = _measure(blocks, width, sfreq)
    unknown = np.asarray(~known[:, : n_blocks * block].reshape(blocks.shape).any(2))
    swings, hums = np.where(unknown, swings, 0), np.where(unknown, hums, 0)
    steady = unknown.copy()  # a jump is mended by itself, at less cost
    for row, runs in enumerate(sudden):
        for start, stop in runs:
            steady[row, start // block : (stop - 1) // block + 1] = False
    levels = np.where(steady, levels, np.nan)
    wanders, roams = _wanders(levels, _WANDER_BLOCKS), _wanders(levels, _ROAM_BLOCKS)

    unit = 1.0
    if (overall := typical(swings, 0.25)) > _LARGEST_USUAL:
        unit = overall / 30e-6
    allowance = np.array([[2] if near_eyes(name) else [1] for name in names])

    def exceeds(sizes: np.ndarray, limit: tuple[float, float], capped: bool = True) -> np.ndarray:
        usual = np.array([[typical(own, 0.25)] for own in sizes])
        if capped:  # or a channel that is loose throughout would pass
            usual = np.minimum(usual, 2 * typical(usual))
        return np.asarray(sizes > allowance * np.maximum(limit[0] * usual, limit[1] * unit))

    def others(sizes: np.ndarray) -> np.ndarray:
        return np.asarray(np.sort(sizes, axis=0)[(len(sizes) - 1) // 2])

    swinging = exceeds(swings, _SWING_ALONE) & (swings > 3 * others(swings))
    swinging |= exceeds(swings, _SWING_TOGETHER)
    swinging |= exceeds(hums, _HUM_ALONE, capped=False) & (hums > 5 * others(hums))
    wandering = exceeds(wanders, _WANDER_ALONE) & (wanders > 4 * others(wanders))
    wandering |= exceeds(wanders, _WANDER_TOGETHER)
    roaming = exceeds(roams, _ROAM_ALONE) & (roams > 4 * others(roams))
    roaming |= exceeds(roams, _ROAM_TOGETHER)
    restless = exceeds(wanders, _RESTLESS_WANDER)
    near_jump = maximum_filter1d(unknown & ~steady, _WANDER_BLOCKS)  # where no wander is measured
    unsettled = restless | near_jump
    unsettled[[near_eyes(name) for name in names]] = False  # these wander whenever the eyes do
    humming = exceeds(hums, _RESTLESS_HUM, capped=False)
    huge = exceeds(swings, _BRIEF) & steady
    lively = np.array([[typical(own, 0.9)] for own in swings])
    dead = unknown & (swings < _DEAD * np.minimum(lively, others(swings)))
    loose = huge.copy()
    for row in range(len(eeg)):
        # One swing shows in the wander of every block near it, so that has to last for longer.
        loose[row] |= _lasting(swinging[row]) | _lasting(wandering[row], 3 * _LASTING)
        loose[row] |= _lasting(roaming[row], 4 * _LASTING) & restless[row]
        # A lamp brings hum and a nod brings wander, but a poor contact brings both throughout.
        for start, stop in true_spans(_lasting(humming[row])):
            if stop - start >= 2 * _LASTING and unsettled[row, start:stop].mean() > 0.6:
                loose[row, start:stop] = True
    # What shakes much of the cap has reached the rest too, if less plainly.
    many = max(3, len(eeg) / 2)
    loose |= _lasting((swinging | wandering).sum(0) >= many) | (loose.sum(0) >= many)
    for row in range(len(eeg)):
        # A loose electrode has quieter moments, so its stretch goes on until it is calm.
        loose[row] |= binary_propagation(loose[row] & ~huge[row], mask=restless[row])
        for reason, bad in (
            ("far too large, as from a loose electrode", loose[row]),
            ("nearly flat", _lasting(dead[row])),
        ):
            if bad.any():
                # It starts and ends somewhere in the neighbouring blocks.
                runs = (_joined(true_spans(bad), _LASTING) + np.array([-1, 1])) * block
                for start, stop in runs.clip(0, eeg.shape[1]):
                    yield reason, row, start, stop


def _measure(blocks: np.ndarray, width: int, sfreq: float) -> np.ndarray:
    """Each block's mean, its swing from the lowest to the highest short mean, and its mains hum."""
    n = blocks.shape[2]
    mains_hz = [hz for hz in (50, 60) if hz < sfreq / 2]
    phases = 2 * np.pi * np.outer(np.arange(n) / sfreq, mains_hz)
    waves = np.hstack([np.sin(phases), np.cos(phases)]) * np.hanning(n)[:, None] * 4 / n
    short_means = np.eye(_MEANS_A_BLOCK).repeat(width, axis=0) / width
    weights = np.hstack([short_means, waves - waves.mean(0)]).T
    measures = []
    for own in blocks:
        means, hum = np.split(weights @ own.T, [_MEANS_A_BLOCK])
        measures.append([means.mean(0), np.ptp(means, axis=0), np.linalg.norm(hum, axis=0)])
    return np.array(measures).swapaxes(0, 1)


def _wanders(levels: np.ndarray, n_blocks: int) -> np.ndarray:
    """How far the level moves in the ``n_blocks`` around each, once a median took out blinks."""
    padded = np.pad(levels, ((0, 0), (2, 2)), "edge")
    medians = np.sort(sliding_window_view(padded, 5, axis=1), axis=2)[:, :, 2]
    # Nothing is measured across a gap, after which the level may be another.
    has_gap = maximum_filter1d(np.isnan(levels), n_blocks + 4)
    medians = np.nan_to_num(medians)
    ranges = maximum_filter1d(medians, n_blocks) - minimum_filter1d(medians, n_blocks)
    return np.where(has_gap, 0, ranges)


def _lasting(large: np.ndarray, n_blocks: int = _LASTING) -> np.ndarray:
    """The large blocks that lie in a row of ``n_blocks`` of which four fifths are large."""
    if len(large) < n_blocks or large.sum() < 0.8 * n_blocks:
        return np.zeros(len(large), bool)
    window = np.ones(n_blocks)
    is_full = np.convolve(large, window, "valid") >= 0.8 * n_blocks
    return np.asarray(large & (np.convolve(is_full, window) > 0))


def _joined(runs: np.ndarray, gap: int) -> np.ndarray:
    """The runs, with those that are at most ``gap`` apart made one."""
    apart = runs[1:, 0] - runs[:-1, 1] > gap
    return np.asarray(np.c_[runs[np.r_[True, apart], 0], runs[np.r_[apart, True], 1]])
