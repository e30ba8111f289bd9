"""A fold's trials, cleaned and scaled, as the windows that a model is fitted on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from premov.preprocessing.signals import PreparedTrial, stretch
from premov.preprocessing.spatial import Affine
from premov.windows import Windows


def make_windows(
    trials: Sequence[PreparedTrial],
    targets: Sequence[np.ndarray],
    affines: Sequence[Affine],
    n_times: int,
    lookahead: int = 0,
) -> Windows:
    def signal(trial: PreparedTrial, spatial: Affine) -> np.ndarray:
        stop = trial.stop + lookahead
        return spatial(stretch(trial.recording.band, stop - len(trial.targets) - n_times + 1, stop))

    windows = Windows.stack(map(signal, trials, affines), targets, n_times)
    return replace(windows, subjects=np.array([trial.recording.subject for trial in trials]))
