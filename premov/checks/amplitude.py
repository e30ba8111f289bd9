"""Check the EEG's amplitude for a wrong unit, and for a run that was saved with another gain.

A wrong unit leaves r as it is, and makes an exported decoder useless. Effort, sweat and closed eyes
each change some frequency bands, whereas a wrong gain changes all of them alike.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from premov.channels import find_channel, match_channels
from premov.checks import policy as rules
from premov.checks.excerpts import positive_quantile, read_excerpts
from premov.checks.policy import Finding
from premov.notes import listing
from premov.recording import Recording

UNIT_REMEDY = "Set data.eeg_unit, or scale a Recording's raw to volts."
_PLAUSIBLE_VOLTS = (0.1e-6, 3e-3)  # within a second
_PLAUSIBLE_FILE_UV = (0.1, 1e4)  # over a whole file, drift included
_PLAUSIBLE_Z = (0.003, 3000)  # of unfiltered EEG, after a decoder's z-scoring
_MIN_UNIT_RATIO = 300  # units are a thousand times apart, and one subject's recordings far less
_MAX_CHANNEL_RATIO = 20

_BANDS_HZ = ((2, 8), (8, 16), (16, 32))
# Among 72 people's runs, the largest ratio is 1.5 overall, and 1.3 in every band.
_MAX_GAIN, _MAX_GAIN_IN_EVERY_BAND = 1.8, 1.5
_MAX_EXCERPTS, _MIN_EXCERPTS, _MAX_CHANNELS = 24, 8, 16


@dataclass(frozen=True, kw_only=True)
class UnitFinding(Finding):
    volts: float


@dataclass(frozen=True, kw_only=True)
class GainFinding(Finding):
    """The run ``recording`` has ``gain`` times the amplitude of ``other_run``."""

    gain: float
    other_run: str


def eeg_amplitude(recording: Recording, channels: Sequence[str]) -> float:
    """Return the median SD within a second over the channels, or 0 if all are flat."""
    names = recording.raw.ch_names
    picks = match_channels(channels, names, recording.name, "Check the channels' names.")
    excerpts = read_excerpts(recording, [names[pick] for pick in picks], max_excerpts=8)
    return positive_quantile((excerpts - excerpts[:, :, :1]).std(2))


def check_file_amplitudes(recording: Recording, channels: Sequence[str]) -> Iterator[Finding]:
    """Find the flat and the very large channels of one file, and a unit that fits no EEG."""
    raw, std_uv = recording.raw, {}
    for name in channels:
        values = raw.get_data([raw.ch_names.index(name)])[0]
        finite = values[np.isfinite(values)]
        std_uv[name] = 1e6 * finite.std() if len(finite) and np.ptp(finite) else 0.0
    median_uv = float(np.median([std for std in std_uv.values() if std] or [1]))
    if flat := [name for name in channels if not std_uv[name]]:
        evidence = f"channels flat: {listing(flat)}"
        yield Finding(rules.FLAT_CHANNEL, recording.name, evidence, is_proven=True)
    if large := [name for name in channels if std_uv[name] > _MAX_CHANNEL_RATIO * median_uv]:
        evidence = (
            f"channels over {_MAX_CHANNEL_RATIO} times larger than the others: {listing(large)}"
        )
        yield Finding(rules.LARGE_CHANNEL, recording.name, evidence, is_proven=False)
    if not _PLAUSIBLE_FILE_UV[0] < median_uv < _PLAUSIBLE_FILE_UV[1]:
        evidence = f"the EEG varies by {median_uv:.2g} µV, so the file's unit is probably wrong"
        yield Finding(rules.EEG_UNIT, recording.name, evidence, is_proven=False)


def check_units(recordings: Sequence[Recording], channels: Sequence[str]) -> Iterator[UnitFinding]:
    """Find a subject's recordings that cannot share a unit, or an amplitude that no EEG has."""
    volts = {r.name: amplitude for r in recordings if (amplitude := eeg_amplitude(r, channels))}
    if not volts:
        return
    smallest, largest = min(volts, key=volts.__getitem__), max(volts, key=volts.__getitem__)
    median = float(np.median(list(volts.values())))
    if volts[largest] > _MIN_UNIT_RATIO * volts[smallest]:
        evidence = (
            f"The EEG varies by {1e6 * volts[largest]:.2g} µV in {largest} and by "
            f"{1e6 * volts[smallest]:.2g} µV in {smallest}"
        )
        yield UnitFinding(rules.MIXED_EEG_UNITS, largest, evidence, is_proven=True, volts=median)
    elif not _PLAUSIBLE_VOLTS[0] < median < _PLAUSIBLE_VOLTS[1]:
        evidence = f"the inputs vary by {median:.2g} V"
        yield UnitFinding(rules.EEG_UNIT, largest, evidence, is_proven=False, volts=median)


def check_trained_unit(
    recording: Recording, channels: Sequence[str], z_per_volt: float
) -> Iterator[Finding]:
    """Find EEG whose amplitude is far from what a decoder's z-scoring was fitted on."""
    z = eeg_amplitude(recording, channels) * z_per_volt
    if z and not _PLAUSIBLE_Z[0] < z < _PLAUSIBLE_Z[1]:
        evidence = (
            f"The EEG of {recording.name} is {z:.0e} times the size of what the decoder was "
            "trained on"
        )
        yield Finding(rules.MIXED_EEG_UNITS, recording.name, evidence, is_proven=True)


def check_gains(recordings: Sequence[Recording], channels: Sequence[str]) -> Iterator[GainFinding]:
    """Find the runs whose EEG is far larger or smaller than the median run's, in every band."""
    runs = defaultdict(list)
    for recording in recordings:
        runs[recording.run].append(recording)
    top_hz = 0.4 * min(recording.sfreq for recording in recordings)
    bands_hz = [(low, min(high, top_hz)) for low, high in _BANDS_HZ if low + 2 <= top_hz]
    if len(runs) < 2 or not bands_hz:
        return
    subset = channels[:: 1 + (len(channels) - 1) // _MAX_CHANNELS]
    measured = {run: _log_amplitudes(parts, subset, bands_hz) for run, parts in runs.items()}
    by_run = {run: values for run, values in measured.items() if np.isfinite(values).all()}
    if not by_run:
        return
    median_run = sorted(by_run, key=lambda run: by_run[run].mean())[len(by_run) // 2]
    for run, log_amplitudes in by_run.items():
        by_band = np.median(log_amplitudes - by_run[median_run], axis=1)
        overall = np.median(by_band)
        weakest_band = (np.sign(overall) * by_band).min()
        if abs(overall) > np.log(_MAX_GAIN) and weakest_band > np.log(_MAX_GAIN_IN_EVERY_BAND):
            gain = float(np.exp(overall))
            evidence = f"its EEG is {gain:.3g} times that of {median_run}"
            yield GainFinding(
                rules.EEG_GAIN, run, evidence, is_proven=False, gain=gain, other_run=median_run
            )


def _log_amplitudes(
    run: Sequence[Recording], channels: Sequence[str], bands_hz: Sequence[tuple[float, float]]
) -> np.ndarray:
    """Return the median second's log amplitude [bands, channels], or NaN for a short run."""
    recordings = [recording for recording in run if recording.raw.n_times >= recording.sfreq]
    recordings = recordings[:: 1 + len(recordings) // (_MAX_EXCERPTS + 1)]
    powers = []
    for recording in recordings:
        ch_names = recording.raw.ch_names
        names = [ch_names[find_channel(name, ch_names)[0]] for name in channels]
        x = read_excerpts(recording, names, max_excerpts=_MAX_EXCERPTS // len(recordings))
        x = x - x[:, :, :1]  # so that a flat second is exactly 0
        n_times = x.shape[2]
        tapered = (x - x.mean(2, keepdims=True)) * np.hanning(n_times)
        spectra = abs(np.fft.rfft(tapered) / n_times) ** 2
        hz = np.fft.rfftfreq(n_times, 1 / recording.sfreq).round(1)
        powers.append([spectra[..., (hz >= low) & (hz < high)].sum(2) for low, high in bands_hz])
    if sum(bands[0].shape[1] for bands in powers) < _MIN_EXCERPTS:
        return np.array(np.nan)
    median_power = np.apply_along_axis(positive_quantile, 2, np.concatenate(powers, 2))
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(median_power) / 2)
