"""A decoder's output for some trials, without decoding more of their recordings than they need."""

from collections.abc import Sequence

import numpy as np
import torch

from premov.deploy.decoder import Decoder
from premov.folds.fold_windows import Affines
from premov.preprocessing.signals import FilteredRecording, PreparedTrial, stretch
from premov.preprocessing.stages import extend
from premov.storage.on_disk import let_go


@torch.no_grad()
def trial_rows(
    decoder: Decoder, trials: Sequence[PreparedTrial], affines: Affines
) -> list[np.ndarray]:
    """Each trial's rows [samples, targets] of what the decoder gives for the whole recording.

    They come from the same stages, up to those of a device.
    """
    predictor, smooth = decoder.predictor, decoder.smooth

    def rows(recording: FilteredRecording, start: int, stop: int) -> np.ndarray:
        wanted = start - (smooth.width - 1 - smooth.delay), stop + smooth.delay
        first, last = max(wanted[0], 0), min(wanted[1], recording.band.shape[1])
        x = stretch(
            recording.band, first + predictor.delay - predictor.width + 1, last + predictor.delay
        )
        y = predictor.slide(torch.from_numpy(affines[recording.subject](x)))
        let_go(recording.band)
        return smooth.slide(extend(y, first - wanted[0], wanted[1] - last)).T.numpy()

    if not decoder.parts.model.state_size:
        return [rows(trial.recording, trial.start, trial.stop) for trial in trials]
    recordings = dict.fromkeys(trial.recording for trial in trials)
    whole = {recording: rows(recording, 0, recording.band.shape[1]) for recording in recordings}
    return [whole[trial.recording][trial.start : trial.stop] for trial in trials]
