"""Placeholder targets for EEG that has none, so that it is split and windowed like any other."""

from dataclasses import replace

import numpy as np

from premov.errors import PremovError
from premov.preprocessing.signals import UNLABELLED
from premov.recording import Recording, Targets


def with_zero_targets(
    recording: Recording, names: tuple[str, ...] = UNLABELLED, units: tuple[str, ...] = ("",)
) -> Recording:
    """Add placeholder targets, which the preprocessing requires, and drop the trials."""
    if recording.targets is not None:  # or one missing tracker file would discard all the labels
        raise PremovError(
            f"{recording.name} of subject {recording.subject} has targets, and other recordings "
            "have none. Add theirs, or give none any targets to pretrain on the EEG alone."
        )
    zeros = np.zeros((len(names), recording.raw.n_times))
    return replace(recording, targets=Targets(zeros, names, units), trials=())
