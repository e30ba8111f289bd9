"""Compare an exported file's output with its decoder's, on synthetic EEG."""

import logging
from collections.abc import Callable, Sequence
from itertools import product

import torch
from torch import Tensor

from premov.deploy.decoder import Decoder

log = logging.getLogger("premov")

# From raw volts to "row" and, if the format is checked as a stream, "valid" and "moving".
Reloaded = Callable[[Tensor], dict[str, Tensor]]


@torch.no_grad()
def largest_difference(decoder: Decoder, runners: Sequence[Reloaded]) -> float:
    """Return the largest error of the ``runners`` of a file, relative to the output's size."""
    clean = _in_distribution_eeg(decoder)
    # A second length reveals any size that the export has hard-coded.
    signals = [(eeg_like_noise(decoder, 0.7), False), (clean, False)]
    signals += [(_with_pop(clean), True)]
    if not decoder.classifier:
        signals += [(_with_faults(clean, decoder.sfreq), True)]
    return max(_difference(decoder, run, *signal) for run in runners for signal in signals)


def eeg_like_noise(decoder: Decoder, seconds: float) -> Tensor:
    """Generate noise of EEG amplitude, with more power at low frequencies."""
    n = decoder.epoch_samples or round(seconds * decoder.sfreq)
    noise = torch.randn(len(decoder.channels), n, generator=torch.Generator().manual_seed(n))
    return 1e-5 * (noise + noise.cumsum(1) / decoder.sfreq**0.5)


def run_whole(decoder: Decoder, eeg: Tensor) -> dict[str, Tensor]:
    return _with_flags(decoder, decoder(eeg))


def run_streamed(decoder: Decoder, eeg: Tensor) -> dict[str, Tensor]:
    decoder.reset()
    with torch.jit.optimized_execution(False):  # optimising takes longer than these few steps
        chunks = eeg.split(round(decoder.sfreq / 7), 1)
        steps = [_with_flags(decoder, decoder.step(chunk)) for chunk in chunks]
    return {key: torch.cat([step[key] for step in steps]) for key in steps[0]}


def _with_faults(clean: Tensor, sfreq: float) -> Tensor:
    """Add lost samples, a frozen amplifier, a flat channel and a step to 6 s of EEG."""
    eeg = clean.clone()
    at = [round(s * sfreq) for s in (0.5, 1.5, 1.6, 2.5, 3.5, 5.0)]
    eeg[0, at[0]], eeg[-1, at[0] + 1] = float("nan"), float("inf")
    eeg[:, at[1] : at[2]] = eeg[:, at[1], None].clone()
    eeg[0, at[3] : at[4]] = float(eeg[0, at[3]])
    eeg[-1, at[5] :] += 30 * clean.std()
    return eeg


def _with_pop(clean: Tensor) -> Tensor:
    """Add an electrode pop of 500 SD. It gets its own signal, as it would mask other errors."""
    eeg, n_times = clean.clone(), clean.shape[1]
    eeg[len(eeg) // 2, n_times // 2 : 2 * n_times // 3] += 500 * clean.std()
    return eeg


def _in_distribution_eeg(decoder: Decoder) -> Tensor:
    """Search for synthetic EEG that the decoder calls valid, and that makes a device move.

    On other EEG a device holds still, and so would agree with any export. The candidates are noise
    plus slow waves, scaled to the activity and amplitude of the training EEG.
    """
    eeg_range = decoder.parts.eeg_range
    best, best_moving = eeg_like_noise(decoder, 6.3), -1.0
    if eeg_range is None or decoder.classifier:
        return best
    used = [decoder.parts.channels.index(name) for name in decoder.channels]
    least_activity, amplitude = (
        torch.tensor(x[used, None]) for x in (eeg_range.activity, eeg_range.amplitude)
    )
    generator = torch.Generator().manual_seed(0)
    time_s = torch.arange(best.shape[1]) / decoder.sfreq
    for size, activity in product((0.3, 1.0, 0.1, 0.0), (2.0, 1.0, 4.0, 8.0)):
        noise = torch.randn(best.shape, generator=generator).double()
        noise[:, 0] = 0  # the filters take the first sample for the electrode's offset
        noise /= decoder.resample(noise).diff().abs().mean()
        hz = 0.3 + torch.rand(len(noise), 1, generator=generator)
        waves = (2 * torch.pi * hz * time_s).sin().double()
        eeg = (activity * least_activity * noise + size * amplitude * waves).float()
        outputs = run_whole(decoder, eeg)
        valid = outputs["valid"]
        moving = float(outputs.get("moving", valid).float().mean())
        if moving > best_moving:
            best, best_moving = eeg, moving
        if moving > 0.25:
            break
    if decoder.for_device and best_moving == 0:
        log.warning(
            "No test signal made this decoder move, so the export was checked at rest only. "
            "Compare the two on a recording of your own."
        )
    return best


def _with_flags(decoder: Decoder, rows: Tensor) -> dict[str, Tensor]:
    moving = {"moving": decoder.moving} if decoder.for_device else {}
    return {"row": rows, "valid": decoder.valid, **moving}


def _difference(decoder: Decoder, reloaded: Reloaded, eeg: Tensor, has_artefacts: bool) -> float:
    """Return the relative error, or infinity if the flags, the row count or the NaNs differ."""
    if not decoder.classifier:  # whole chunks of a stateless step
        n_samples = max(decoder.resample.down // decoder.resample.up, 1)
        eeg = eeg[:, : eeg.shape[1] // n_samples * n_samples]
    outputs, flags = run_whole(decoder, eeg), reloaded(eeg)
    expected, actual = outputs["row"], flags.pop("row")
    if expected.shape != actual.shape or not all(v.equal(outputs[k]) for k, v in flags.items()):
        return float("inf")
    if flags and not decoder.classifier:
        # The first row sees only constant padding, whose band power is rounding error.
        expected, actual = expected[1:], actual[1:]
    peak = expected.nan_to_num(0.0, 0.0, 0.0).abs().amax(0)
    size = peak.clamp(min=1 if decoder.classifier else 1e-30)
    error = (actual - expected).abs() / size
    if has_artefacts:  # there the decoder's own output need not be finite
        error = error.masked_fill(torch.isclose(actual, expected, 0, 0, equal_nan=True), 0)
    return float(error.nan_to_num(float("inf")).max())
