"""Find the channels whose signal is not EEG: flat ones, counters, targets and motion sensors.

Scalp electrodes have 5-30 Hz activity of similar amplitude, which correlates between neighbours. A
motion sensor follows the body's slow movement, in a unit of its own, and shares none of it.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from premov.channels import is_electrode
from premov.checks import policy as rules
from premov.checks.excerpts import excerpt_samples, positive_quantile, read_excerpts
from premov.checks.policy import Finding, Rule
from premov.recording import Recording

MAX_FLAG_LEVELS = 12  # distinct values of a flag or a rating
_COPY_R = 0.9999
_NEAR_COPY_R = 0.98  # suffices for a channel with no electrode's name
_MIN_NEAR_COPY_S = 10  # in a shorter recording, such an r can arise by chance

_SLOW_HZ, _FAST_HZ = (0.5, 3.5), (5, 30)
_FAST_VOLTS = (0.5e-6, 100e-6)  # the amplitude of any scalp EEG in the fast band
_MAX_SLOWNESS = 5  # the ratio of slow to fast amplitude, which EEG seldom exceeds
_SHARED_R, _UNRELATED_R = 0.4, 0.15
# The factors by which a channel may differ from the EEG, in the order of _OUTLIER_EVIDENCE.
_LIMITS_UNNAMED = np.array([4, 10, 4, 6])
_LIMITS_ELECTRODE = np.array([50, np.inf, 30, np.inf])
_LIMIT_IN_NAMED_CAP = 1.6  # for an unnamed channel among channels with electrodes' names
_OUTLIER_EVIDENCE = (
    "far quieter than the EEG",
    "far larger than the EEG",
    "far slower than the EEG, like a motion sensor",
    "at times far slower than the EEG, like a motion sensor",
)

Excerpts = dict[str, np.ndarray]  # [excerpts, samples] by channel


@dataclass(frozen=True, kw_only=True)
class ChannelFinding(Finding):
    """A finding on a whole channel. ``evidence`` completes the sentence "The channel is ..."."""

    channel: str


def check_channels(
    recording: Recording, inputs: Sequence[str], eog: Collection[str] = ()
) -> Iterator[ChannelFinding]:
    """Yield at most one finding for each channel. ``eog`` channels are only tested for flatness."""
    names = [*inputs, *eog]
    if not names:
        return
    remaining = dict(zip(names, read_excerpts(recording, names), strict=True))

    def findings(rule: Rule, evidence: dict[str, str]) -> Iterator[ChannelFinding]:
        for name, text in evidence.items():
            del remaining[name]  # so that it is no reference for the later checks
            yield ChannelFinding(rule, recording.name, text, is_proven=True, channel=name)

    flat = [name for name in names if _is_flat(recording, name, remaining[name])]
    yield from findings(rules.FLAT_CHANNEL, dict.fromkeys(flat, "flat"))
    remaining = {name: values for name, values in remaining.items() if name not in eog}
    yield from findings(rules.STEPWISE_CHANNEL, _stepwise(remaining))
    yield from findings(rules.TARGET_AS_CHANNEL, _target_copies(recording, remaining, _COPY_R))

    # Someone chose the type of an ECoG or sEEG channel, whereas readers call anything EEG.
    ch_types = dict(zip(recording.raw.ch_names, recording.raw.get_channel_types(), strict=True))
    scalp = {name: values for name, values in remaining.items() if ch_types[name] == "eeg"}
    doubts = _unlike_eeg(scalp, recording.sfreq)
    if recording.raw.n_times >= _MIN_NEAR_COPY_S * recording.sfreq:
        unnamed = {name: values for name, values in scalp.items() if not is_electrode(name)}
        doubts |= _target_copies(recording, unnamed, _NEAR_COPY_R)
    yield from findings(rules.UNLIKE_EEG, doubts)


def _is_flat(recording: Recording, name: str, excerpts: np.ndarray) -> bool:
    if excerpts.max() > excerpts.min():  # false with any NaN
        return False
    values = recording.raw.get_data([recording.raw.ch_names.index(name)])[0]
    finite = values[np.isfinite(values)]
    return not (len(finite) and np.ptp(finite))


def _stepwise(excerpts: Excerpts) -> dict[str, str]:
    """Find counters, clocks and flags. They move in steps, whereas EEG changes at every sample."""
    evidence, n_changes, n_levels = {}, {}, {}
    for name, values in excerpts.items():
        steps = np.diff(values)
        ups, downs = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
        if ups + downs > 50 and min(ups, downs) < 0.08 * (ups + downs):
            evidence[name] = "a counter or a clock"
        else:
            n_changes[name] = ups + downs
            n_levels[name] = len(np.unique(values[:, :: 1 + values.size // 1000]))
    # Compare with the most active channel, as a pause or a coarse amplifier affects them all.
    max_changes, max_levels = max(n_changes.values(), default=0), max(n_levels.values(), default=0)
    for name in n_changes:
        if n_levels[name] <= MAX_FLAG_LEVELS and max_levels > 8 * n_levels[name]:
            evidence[name] = "a flag or a rating with few levels"
        elif n_changes[name] < 0.25 * max_changes:
            evidence[name] = "at a standstill most of the time"
    return evidence


def _target_copies(recording: Recording, excerpts: Excerpts, min_r: float) -> dict[str, str]:
    """Find the channels that are a target under another name, in any unit."""
    if recording.targets is None or not excerpts:
        return {}
    step = 1 + next(iter(excerpts.values())).size // 2000
    channels = np.array([values.ravel()[::step] for values in excerpts.values()])
    targets = recording.targets.values[:, excerpt_samples(recording).ravel()[::step]]
    evidence = {}
    for target, values in zip(recording.targets.names, targets, strict=True):
        is_finite = np.isfinite(values) & np.isfinite(channels).all(0)
        if is_finite.sum() < 50 or not np.ptp(values[is_finite]):
            continue
        x, y = channels[:, is_finite], values[is_finite] - values[is_finite].mean()
        x = x - x.mean(1, keepdims=True)
        products, norms = np.abs(x @ y), np.linalg.norm(x, axis=1) * np.linalg.norm(y)
        for name, product, norm in zip(excerpts, products, norms, strict=True):
            if product > min_r * norm:
                evidence[name] = f"a copy of the target {target}"
    return evidence


def _unlike_eeg(excerpts: Excerpts, sfreq: float) -> dict[str, str]:
    """Find the outliers in amplitude or spectrum that do not correlate with the EEG."""
    if len(excerpts) < 2 or sfreq < 2 * _FAST_HZ[0] + 10:
        return {}
    slow_spectra, fast_spectra = _band_spectra(np.array(list(excerpts.values())), sfreq)
    slow_by_second = np.linalg.norm(slow_spectra, axis=2)
    fast_by_second = np.linalg.norm(fast_spectra, axis=2)
    slow = np.array([positive_quantile(channel) for channel in slow_by_second])
    fast = np.array([positive_quantile(channel) for channel in fast_by_second])
    # A sensor may be still for most of the time, so its most active seconds are tested too.
    slow_peak = np.array([positive_quantile(channel, 0.85) for channel in slow_by_second])
    if not (slow.all() and fast.all()):  # too short or too broken to tell
        return {}

    is_named = np.array([is_electrode(name) for name in excerpts])
    is_plausible = (fast > _FAST_VOLTS[0]) & (fast < _FAST_VOLTS[1]) & (slow < _MAX_SLOWNESS * fast)
    is_reference = next(mask for mask in (is_named, is_plausible, fast > 0) if mask.any())
    amplitude, slowness, peak_slowness = (
        measure / np.median(measure[is_reference])
        for measure in (fast, slow / fast, slow_peak / fast)
    )
    limits = np.where(is_named[:, None], _LIMITS_ELECTRODE, _LIMITS_UNNAMED)
    is_outlier = np.c_[1 / amplitude, amplitude, slowness, peak_slowness] > limits
    is_eeg = is_reference & ~is_outlier.any(1)
    if not is_eeg.any() or (is_named.all() and is_eeg.all()):
        return {}

    r_with_eeg = _correlations(fast_spectra)[:, is_eeg].max(1)
    is_dense_cap = np.median(r_with_eeg[is_eeg]) > 0.7
    is_named_cap = is_named.sum() >= max(4, len(is_named) / 2)
    differs = np.max([1 / amplitude, amplitude, slowness], axis=0) > _LIMIT_IN_NAMED_CAP
    evidence = {}
    for i, name in enumerate(excerpts):
        if is_outlier[i].any() and r_with_eeg[i] < _SHARED_R:
            evidence[name] = _OUTLIER_EVIDENCE[is_outlier[i].argmax()]
        elif is_dense_cap and not is_named[i] and r_with_eeg[i] < _UNRELATED_R:
            evidence[name] = "unrelated to the EEG"
        elif is_named_cap and not is_named[i] and r_with_eeg[i] < _SHARED_R and differs[i]:
            evidence[name] = "no electrode by its name, and little like the electrodes"
    return evidence


def _band_spectra(excerpts: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each excerpt's spectrum in the slow and the fast band, with its norm in volts."""
    n_times = excerpts.shape[2]
    centred = np.nan_to_num(excerpts - excerpts.mean(2, keepdims=True))
    spectra = np.fft.rfft(centred * np.hanning(n_times)) * (4 / np.sqrt(3) / n_times)
    hz = np.fft.rfftfreq(n_times, 1 / sfreq)
    slow, fast = (spectra[..., (hz >= low) & (hz <= high)] for low, high in (_SLOW_HZ, _FAST_HZ))
    return slow, fast


def _correlations(spectra: np.ndarray) -> np.ndarray:
    """Return |r| [channels, channels] with a zero diagonal, weighting all excerpts equally."""
    norms = np.linalg.norm(spectra, axis=2, keepdims=True)
    joined = (spectra / np.where(norms > 0, norms, 1)).reshape(len(spectra), -1)
    joined /= np.linalg.norm(joined, axis=1, keepdims=True)
    r = np.abs((joined @ joined.conj().T).real)
    np.fill_diagonal(r, 0)
    return np.asarray(r)
