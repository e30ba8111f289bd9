"""A decoder's output for one trial, without decoding the rest of its recording."""

import numpy as np
import torch

from premov.deploy.decoder import Decoder
from premov.preprocessing.signals import PreparedTrial, stretch
from premov.preprocessing.spatial import Affine
from premov.preprocessing.stages import extend


@torch.no_grad()
def trial_rows(decoder: Decoder, trial: PreparedTrial, spatial: Affine) -> np.ndarray:
    """The trial's rows [samples, targets] of what the decoder gives for the whole recording.

    They come from the same stages, up to those of a device.
    """
    recording, predictor, smooth = trial.recording, decoder.predictor, decoder.smooth
    start = trial.stop - len(trial.targets)
    wanted = start - (smooth.width - 1 - smooth.delay), trial.stop + smooth.delay
    first, last = max(wanted[0], 0), min(wanted[1], recording.band.shape[1])
    x = stretch(
        recording.band, first + predictor.delay - predictor.width + 1, last + predictor.delay
    )
    rows = predictor.slide(torch.from_numpy(spatial(x)))
    return smooth.slide(extend(rows, first - wanted[0], wanted[1] - last)).T.numpy()
