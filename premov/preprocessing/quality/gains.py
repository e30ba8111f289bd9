"""A run that was saved with another gain than the subject's others.

Effort, sweat and closed eyes each change some rhythms. A gain changes all of them alike.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from premov.channels import find_channel
from premov.notes import Code, Note
from premov.preprocessing.quality.excerpts import read_excerpts, typical
from premov.recording import Recording

_BANDS_HZ = ((2, 8), (8, 16), (16, 32))
# Among 72 people's runs, the most is 1.5 times overall, and 1.3 times in every band.
_OVERALL, _IN_EVERY_BAND = 1.8, 1.5
_SECONDS, _FEWEST_SECONDS, _CHANNELS = 24, 8, 16


def gain_notes(recordings: Sequence[Recording], channels: Sequence[str]) -> list[Note]:
    """A warning on each run whose EEG is far larger or smaller than that of the middle one."""
    runs = defaultdict(list)
    for recording in recordings:
        runs[recording.run].append(recording)
    top_hz = 0.4 * min(recording.sfreq for recording in recordings)
    bands_hz = [(low, min(high, top_hz)) for low, high in _BANDS_HZ if low + 2 <= top_hz]
    if len(runs) < 2 or not bands_hz:
        return []
    some = channels[:: 1 + (len(channels) - 1) // _CHANNELS]
    measured = {run: _log_sizes(own, some, bands_hz) for run, own in runs.items()}
    sizes = {run: own for run, own in measured.items() if np.isfinite(own).all()}
    if not sizes:
        return []
    middle = sorted(sizes, key=lambda run: sizes[run].mean())[len(sizes) // 2]
    notes = []
    for run, own in sizes.items():
        by_band = np.median(own - sizes[middle], axis=1)
        overall = np.median(by_band)
        least = (np.sign(overall) * by_band).min()
        if abs(overall) > np.log(_OVERALL) and least > np.log(_IN_EVERY_BAND):
            factor, direction = np.exp(abs(overall)), "larger" if overall > 0 else "smaller"
            notes.append(
                Code.GAIN_MISMATCH.note(
                    run=run, factor=factor, direction=direction, other_run=middle
                )
            )
    return notes


def _log_sizes(
    run: Sequence[Recording], channels: Sequence[str], bands_hz: Sequence[tuple[float, float]]
) -> np.ndarray:
    """The amplitude [bands, channels] of a typical second. Not finite if there are too few."""
    long = [recording for recording in run if recording.raw.n_times >= recording.sfreq]
    long, powers = long[:: 1 + len(long) // (_SECONDS + 1)], []
    for recording in long:
        names = recording.raw.ch_names
        own = [names[find_channel(name, names)[0]] for name in channels]
        x = read_excerpts(recording, own, most=_SECONDS // len(long))
        x = x - x[:, :, :1]  # so that a flat second is exactly 0
        n = x.shape[2]
        spectra = abs(np.fft.rfft((x - x.mean(2, keepdims=True)) * np.hanning(n)) / n) ** 2
        hz = np.fft.rfftfreq(n, 1 / recording.sfreq).round(1)
        powers.append([spectra[..., (hz >= low) & (hz < high)].sum(2) for low, high in bands_hz])
    if sum(own[0].shape[1] for own in powers) < _FEWEST_SECONDS:
        return np.array(np.nan)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.apply_along_axis(typical, 2, np.concatenate(powers, 2))) / 2)
