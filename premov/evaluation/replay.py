"""A stored decoder's output for the trials of other recordings, as its export would give it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from premov.channels import find_channel
from premov.config.settings import Classify, Recipe, Settings
from premov.deploy.decoder import Decoder
from premov.deploy.predict import bridged_input, require_channels
from premov.errors import PremovError
from premov.evaluation.decoding import decoded, device_rows, with_spread
from premov.evaluation.folds import Decoded
from premov.folds.copies import without_copies
from premov.notes import Note, listing
from premov.preprocessing.epochs import prepare_epochs
from premov.preprocessing.kernels import design_filters
from premov.preprocessing.prepare import prepare
from premov.preprocessing.problems import only_classes
from premov.preprocessing.quality import judge_channels
from premov.preprocessing.signals import Signals
from premov.recording import Recording

_SAME_CLOCK = 5e-5  # a measured rate such as 250.003 Hz is the same amplifier's 250 Hz


@torch.no_grad()
def replay(
    decoder: Decoder, recordings: Sequence[Recording], settings: Settings
) -> tuple[Signals, tuple[Decoded, ...]]:
    """One subject's trials, and what the decoder makes of each from the raw EEG."""
    recordings, _, copies = without_copies(recordings)
    # The decoder cannot do without a channel, so where one is bad, that time is left out instead.
    recipe = replace(
        settings.preprocess,
        sfreq=decoder.output_sfreq,
        fill_in=False,
        channels=_inputs(decoder, recordings),
        exclude=tuple(
            n for n in settings.preprocess.exclude if not find_channel(n, decoder.channels)
        ),
    )
    for recording in recordings:
        sfreq = design_filters(recipe, recording.sfreq).sfreq
        if not np.isclose(sfreq, decoder.output_sfreq, rtol=_SAME_CLOCK):
            raise PremovError(
                f"{recording.name} is at {recording.sfreq:g} Hz, which cannot be brought to the "
                f"decoder's {decoder.output_sfreq:g} Hz exactly. Train a decoder at this rate."
            )
    if decoder.classifier:
        signals = _epochs(decoder, recordings, recipe, settings.classify)
    else:
        options = {"audit": settings.audit, "include_rest": settings.include_rest, "trusted": True}
        signals = with_targets_of(decoder, prepare(recordings, recipe, settings.target, **options))
    signals = replace(signals, notes=copies + signals.notes)
    return signals, with_spread(decoder, partial(_from_raw, recordings, signals))


def _from_raw(
    recordings: Sequence[Recording], signals: Signals, decoder: Decoder
) -> tuple[Decoded, ...]:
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


def _inputs(decoder: Decoder, recordings: Sequence[Recording]) -> tuple[str, ...]:
    """The channels that the decoder reads, apart from those that only serve to remove the eyes."""
    for recording in recordings:
        require_channels(decoder, recording)
    eyes = [name for name, verdict in judge_channels(recordings[0]).items() if verdict.use == "eog"]
    return tuple(name for name in decoder.channels if not find_channel(name, eyes))


def with_targets_of(decoder: Decoder, signals: Signals) -> Signals:
    """The decoder's targets, in its order."""
    found = list(zip(signals.layout.targets, signals.layout.units, strict=True))
    wanted = list(zip(decoder.targets, decoder.units, strict=True))
    if not set(wanted) <= set(found):
        has, gives = (listing([f"{name} ({unit})" for name, unit in t]) for t in (found, wanted))
        raise PremovError(
            f"{signals.trials[0].recording.name} has the targets {has}, and the decoder gives "
            f"{gives}. Set data.targets or data.cues, or save them in the same units."
        )
    columns = [found.index(target) for target in wanted]
    return replace(
        signals,
        layout=replace(signals.layout, targets=tuple(decoder.targets), units=tuple(decoder.units)),
        trials=tuple(replace(t, targets=t.targets[:, columns]) for t in signals.trials),
    )


def _epochs(
    decoder: Decoder, recordings: Sequence[Recording], recipe: Recipe, classify: Classify
) -> Signals:
    """Epochs of the decoder's length, and of its classes."""
    length_s = decoder.epoch_samples / decoder.sfreq
    as_trained = (0.0, length_s) if classify.align == "start" else (-length_s, 0.0)
    epoch_s = classify.epoch_s or as_trained
    signals = prepare_epochs(recordings, recipe, replace(classify, epoch_s=epoch_s), trusted=True)
    if missing := [name for name in decoder.targets if name not in signals.classes]:
        raise PremovError(
            f"Subject {recordings[0].subject} has too few trials of the decoder's class "
            f"{listing(missing)}, and has {listing(signals.classes)}. Check data.classes."
        )
    own = only_classes(signals, tuple(decoder.targets))
    others = [name for name in signals.classes if name not in decoder.targets]
    notes = [Note("trial", f"class {name}", "the decoder does not know it") for name in others]
    return replace(own, notes=(*own.notes, *notes))
