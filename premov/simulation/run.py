"""One simulated run: the hand acts out its task, and the head's EEG follows."""

from collections.abc import Sequence

import mne
import numpy as np

from premov.config.typed import require
from premov.recording import Recording, Targets
from premov.simulation.hand_path import HandPath
from premov.simulation.head import Head
from premov.simulation.tasks import Task


def simulate_run(
    task: Task,
    subject: str,
    run: int,
    n_trials: int,
    *,
    seed: int,
    strength: float,
    delays_s: Sequence[float],
    duration_s: float | None,
) -> Recording:
    """``subject`` is like ``S1``, and has the same head in every run. See `Simulated.record`."""
    person = int(subject[1:])
    head = Head(task, np.random.default_rng([seed, person]))
    hand_rng = np.random.default_rng([seed, person, run, 1])
    eeg_rng = np.random.default_rng([seed, person, run, 2])

    hand = HandPath()
    task.act(hand, n_trials, hand_rng)
    hand.delay_trials(delays_s)
    needed_s = hand.now + 2
    if duration_s is None:
        duration_s = needed_s
    else:
        enough = f"{np.ceil(needed_s):.0f} or more for these {n_trials} trials"
        require(duration_s >= needed_s, "duration_s", duration_s, enough)
        n_rests = len(hand.trials)
        extra_s = (duration_s - needed_s) / n_rests
        hand.delay_trials([0] + [extra_s] * (n_rests - 1))

    times_s = np.arange(round(duration_s * task.sfreq)) / task.sfreq
    eeg_uv = head.record(hand.path(times_s + head.lead_s), strength, eeg_rng)
    eog = ["VEOG", "HEOG"] if task.eog else []
    types = ["eeg"] * len(task.channels) + ["eog"] * len(eog)
    info = mne.create_info([*task.channels, *eog], task.sfreq, types)
    position_cm = hand.path(times_s)[: len(task.axes)]
    position_cm += hand_rng.normal(0, 0.005, position_cm.shape)  # the tracker's noise
    return Recording(
        mne.io.RawArray(eeg_uv * 1e-6, info, verbose="error"),
        subject=subject,
        run=str(run),
        name=f"{subject}_run{run}",
        targets=Targets(position_cm, tuple(task.axes), ("cm",) * len(task.axes)),
        trials=tuple(hand.trials),
        simulated=True,
    )
