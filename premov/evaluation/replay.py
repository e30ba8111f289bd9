"""Running a stored decoder on new raw recordings, exactly as its export would run.

The recordings are first matched to the decoder's channels, rate, and targets or classes.
`polarity_notes` then checks for inverted EEG, which no other check can see.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from premov.channels import find_channel
from premov.config.settings import Classify, Recipe, Settings
from premov.deploy.decoder import Decoder
from premov.deploy.predict import bridged_input, policy_of, require_channels
from premov.errors import PremovError
from premov.evaluation.decoded import Decoded
from premov.evaluation.decoding import decoded, device_rows, with_spread
from premov.evaluation.metrics import pearson
from premov.evaluation.probe import Probe, Replacement, Tested
from premov.folds.copies import without_copies
from premov.limits import SCORING_REMEDY, memory_errors
from premov.notes import Code, Note, listing
from premov.preprocessing.epochs import only_classes, prepare_epochs
from premov.preprocessing.kernels import design_filters
from premov.preprocessing.prepare import prepare
from premov.preprocessing.screening import judge_channels
from premov.preprocessing.signals import Signals
from premov.recording import Recording

_SFREQ_RTOL = 5e-5  # a measured rate such as 250.003 Hz is the same amplifier's 250 Hz

_POLARITY_TEST_S = 120
_MIN_INVERSION_GAIN = 0.3  # in r, from flipping the EEG's sign


@torch.no_grad()
def replay(
    decoder: Decoder, recordings: Sequence[Recording], settings: Settings
) -> tuple[Signals, tuple[Decoded, ...]]:
    """Prepare one subject's trials, and decode each from the raw EEG."""
    recordings, _, copies = without_copies(recordings, policy_of(decoder))
    # The decoder needs all its channels, so a bad one excludes that span, and is not dropped.
    recipe = replace(
        settings.preprocess,
        sfreq=decoder.output_sfreq,
        fill_in=False,
        channels=_input_channels(decoder, recordings),
        exclude=tuple(
            n for n in settings.preprocess.exclude if not find_channel(n, decoder.channels)
        ),
    )
    for recording in recordings:
        sfreq = design_filters(recipe, recording.sfreq).sfreq
        if not np.isclose(sfreq, decoder.output_sfreq, rtol=_SFREQ_RTOL):
            raise PremovError(
                f"{recording.name} is at {recording.sfreq:g} Hz, which cannot be brought to the "
                f"decoder's {decoder.output_sfreq:g} Hz exactly. Train a decoder at this rate."
            )
    if decoder.classifier:
        signals = _matching_epochs(decoder, recordings, recipe, settings.classify)
    else:
        options = {"audit": settings.audit, "include_rest": settings.include_rest, "trusted": True}
        signals = with_targets_of(decoder, prepare(recordings, recipe, settings.target, **options))
    signals = replace(signals, notes=copies + signals.notes)
    return signals, with_spread(decoder, partial(_decode_raw, recordings, signals))


def with_targets_of(decoder: Decoder, signals: Signals) -> Signals:
    """Select the decoder's targets from ``signals``, in the decoder's order."""
    available = list(zip(signals.layout.targets, signals.layout.units, strict=True))
    wanted = list(zip(decoder.targets, decoder.units, strict=True))
    if not set(wanted) <= set(available):
        has = listing([f"{name} ({unit})" for name, unit in available])
        gives = listing([f"{name} ({unit})" for name, unit in wanted])
        raise PremovError(
            f"{signals.trials[0].recording.name} has the targets {has}, and the decoder gives "
            f"{gives}. Set data.targets or data.cues, or save them in the same units."
        )
    columns = [available.index(target) for target in wanted]
    return replace(
        signals,
        layout=replace(signals.layout, targets=tuple(decoder.targets), units=tuple(decoder.units)),
        trials=tuple(replace(t, targets=t.targets[:, columns]) for t in signals.trials),
    )


def polarity_notes(signals: Signals, test: Tested) -> list[Note]:
    """Warn if the decoder scores poorly, and clearly better with the EEG's sign flipped.

    Inverted EEG passes every other check, and a device driven by it hardly moves.
    """
    if signals.layout.has_features:  # an envelope or a power has no polarity
        return []
    probe = Probe(signals, [test], _POLARITY_TEST_S)

    def mean_r(sign: int) -> float:
        estimates = probe.estimates(Replacement(sign * probe.excerpts.eeg))
        target_r = [pearson(*pair) for pair in zip(probe.true.T, estimates.T, strict=True)]
        return float(np.nan_to_num(target_r).mean())

    r = mean_r(1)
    if r > _MIN_INVERSION_GAIN / 2:
        return []
    inverted_r = mean_r(-1)
    if inverted_r < max(r, 0) + _MIN_INVERSION_GAIN:
        return []
    return [Code.INVERTED_POLARITY.note(r=r, inverted_r=inverted_r)]


@memory_errors(SCORING_REMEDY)
def _decode_raw(
    recordings: Sequence[Recording], signals: Signals, decoder: Decoder
) -> tuple[Decoded, ...]:
    """Decode every trial of ``signals`` from its raw recording."""
    predicted, sfreq = {}, decoder.output_sfreq
    for recording in recordings:
        trials = [trial for trial in signals.trials if trial.recording.name == recording.name]
        if not trials:
            continue
        eeg, _ = bridged_input(decoder, recording, causal=not decoder.lookahead_s)
        if decoder.classifier:
            for trial in trials:
                first = round((trial.recording.start_s - recording.start_s) * decoder.sfreq)
                predicted[trial] = decoder(eeg[:, first : first + decoder.epoch_samples]).numpy()
        else:
            # Resampling twice can round the number of rows down by one.
            rows = np.pad(device_rows(decoder, eeg), ((0, 1), (0, 0)), mode="edge")
            for trial in trials:
                predicted[trial] = rows[trial.start : trial.stop]
    return tuple(decoded(signals, i, predicted[t], sfreq) for i, t in enumerate(signals.trials))


def _input_channels(decoder: Decoder, recordings: Sequence[Recording]) -> tuple[str, ...]:
    """Return the decoder's input channels, except those used only for ocular correction."""
    for recording in recordings:
        require_channels(decoder, recording)
    verdicts = judge_channels(recordings[0], policy_of(decoder), decoder.parts.has_features)
    eog = [name for name, verdict in verdicts.items() if verdict.use == "eog"]
    return tuple(name for name in decoder.channels if not find_channel(name, eog))


def _matching_epochs(
    decoder: Decoder, recordings: Sequence[Recording], recipe: Recipe, classify: Classify
) -> Signals:
    """Cut epochs of the decoder's length, and keep those of its classes."""
    length_s = decoder.epoch_samples / decoder.sfreq
    as_trained = (0.0, length_s) if classify.align == "start" else (-length_s, 0.0)
    epoch_s = classify.epoch_s or as_trained
    signals = prepare_epochs(recordings, recipe, replace(classify, epoch_s=epoch_s), trusted=True)
    if missing := [name for name in decoder.targets if name not in signals.classes]:
        raise PremovError(
            f"Subject {recordings[0].subject} has too few trials of the decoder's class "
            f"{listing(missing)}, and has {listing(signals.classes)}. Check data.classes."
        )
    known = only_classes(signals, tuple(decoder.targets))
    unknown_classes = [name for name in signals.classes if name not in decoder.targets]
    notes = [Code.UNKNOWN_CLASS.note(label=name) for name in unknown_classes]
    return replace(known, notes=(*known.notes, *notes))
