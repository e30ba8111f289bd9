"""What a scalp electrode does when it loses contact: it jumps, or swings far and keeps swinging.

A blink is large too, but it is smooth, and over within half a second.
"""

from collections.abc import Sequence

import numpy as np

from premov.channels import near_eyes
from premov.preprocessing.quality.excerpts import typical
from premov.windows import true_runs

_JUMP = 30, 500e-6  # each limit is a multiple of what is usual, and a least size in volts
_ALONE = 4, 250e-6  # for seconds on end, while the other channels stay calm
_TOGETHER = 10, 750e-6  # for seconds on end, as when the reference comes off
_BRIEF = 20, 8e-3  # a tug on the cable gives a few millivolts, and stays in unless annotated
_MEAN_S = 0.02  # means over this long hold little of the mains and of muscles
_MEANS_A_BLOCK = 12
_LASTING = 10  # blocks, of which all but two must be too large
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
    return _joined(true_runs(is_jump) + np.array([0, 1]), round(0.25 * sfreq))


def loose_electrodes(
    eeg: np.ndarray,
    known: np.ndarray,
    sudden: Sequence[np.ndarray],
    names: Sequence[str],
    sfreq: float,
) -> list[np.ndarray]:
    """For each channel, the samples [runs, 2] in which it swings far more than EEG does."""
    width = round(_MEAN_S * sfreq)
    block = width * _MEANS_A_BLOCK
    n_blocks = eeg.shape[1] // block
    none = np.zeros((0, 2), int)
    if n_blocks < 4:
        return [none] * len(eeg)
    swings = np.array([_swings(values[: n_blocks * block], width) for values in eeg])
    swings[known[:, : n_blocks * block].reshape(len(eeg), n_blocks, block).any(2)] = 0
    usual = np.array([typical(own, 0.25) for own in swings])
    overall = typical(usual)
    if overall > _LARGEST_USUAL:
        swings, usual, overall = swings * 30e-6 / overall, usual * 30e-6 / overall, 30e-6
    usual = np.minimum(usual, 2 * overall)  # or a channel that is loose throughout would pass
    allowance = np.array([2 if near_eyes(name) else 1 for name in names])

    def exceeds(limit: tuple[float, float]) -> np.ndarray:
        return np.asarray(swings > (allowance * np.maximum(limit[0] * usual, limit[1]))[:, None])

    others = np.quantile(swings, 0.5, axis=0, method="lower")
    large = (exceeds(_ALONE) & (swings > 3 * others)) | exceeds(_TOGETHER)
    found = []
    for own, huge, steps in zip(large, exceeds(_BRIEF), sudden, strict=True):
        for start, stop in steps:  # a jump is mended by itself, at less cost
            huge[start // block : (stop - 1) // block + 1] = False
        bad = huge | _lasting(own)
        if not bad.any():
            found.append(none)
            continue
        # It starts and ends somewhere in the neighbouring blocks.
        runs = _joined(true_runs(bad), _LASTING) + np.array([-1, 1])
        found.append((runs * block).clip(0, eeg.shape[1]))
    return found


def _swings(values: np.ndarray, width: int) -> np.ndarray:
    """From the lowest to the highest mean of each block."""
    means = values.reshape(-1, width) @ np.full(width, 1 / width)
    return np.asarray(np.ptp(means.reshape(-1, _MEANS_A_BLOCK).T.copy(), axis=0))


def _lasting(large: np.ndarray) -> np.ndarray:
    """The large blocks that lie among enough others."""
    if len(large) < _LASTING or large.sum() < _LASTING - 2:
        return np.zeros(len(large), bool)
    window = np.ones(_LASTING)
    is_full = np.convolve(large, window, "valid") >= _LASTING - 2
    return np.asarray(large & (np.convolve(is_full, window) > 0))


def _joined(runs: np.ndarray, gap: int) -> np.ndarray:
    """The runs, with those that are at most ``gap`` apart made one."""
    apart = runs[1:, 0] - runs[:-1, 1] > gap
    return np.asarray(np.c_[runs[np.r_[True, apart], 0], runs[np.r_[apart, True], 1]])
