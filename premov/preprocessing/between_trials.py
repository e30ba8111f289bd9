"""Which trial the time between two trials belongs to."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from premov.recording import Recording, Trial


def with_rest(recording: Recording, trials: Sequence[Trial]) -> list[Trial]:
    """The sorted ``trials``, each stretched to the middle of the time between it and the next.

    A rejected trial keeps its share, since its movement is no rest.
    """
    first_s = recording.start_s
    last_s = first_s + recording.raw.n_times / recording.sfreq
    others = [*trials, *(trial for trial in recording.trials if trial.rejected)]
    starts_s, stops_s = np.reshape([(t.start_s, t.stop_s) for t in others], (-1, 2)).T
    stretched = []
    for trial in trials:
        before_s, after_s = stops_s[starts_s < trial.start_s], starts_s[starts_s > trial.start_s]
        start_s = (trial.start_s + np.nanmax([first_s, *before_s])) / 2
        stop_s = (trial.stop_s + after_s.min()) / 2 if len(after_s) else last_s
        start_s = start_s if len(before_s) else first_s
        stretched.append(
            replace(trial, start_s=min(start_s, trial.start_s), stop_s=max(stop_s, trial.stop_s))
        )
    return stretched
