"""A dense cap and a long window: whole runs on one core, against 2 minutes and 3 GB."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
from commands import train

from premov.channels import MONTAGE, scalp_positions
from premov.simulation.head import Head
from premov.simulation.tasks import CAP_32, TASKS, HandPath

LIMIT_S, LIMIT_GB = 120, 3
DURATION_S = 300
JOBS = {
    "ridge on 256 channels": (256, "model=ridge"),
    "fusion_net on 256 channels": (256, "model=fusion_net"),
    "ridge with a 2.5 s window on 26 channels": (26, "model=ridge", "window.lag_ms=2500"),
}


def cap(n_chans: int) -> tuple[str, ...]:
    """WAY-EEG-GAL's electrodes, and then the others of the 10-05 system from the top down."""
    names = mne.channels.make_standard_montage(MONTAGE).ch_names
    from_top = [names[i] for i in np.argsort(-scalp_positions(names)[:, 2], kind="stable")]
    return tuple(dict.fromkeys([*CAP_32, *from_top]))[:n_chans]


def recording(folder: Path, n_chans: int) -> Path:
    """Five minutes of simulated lifts. With no trials named, all of it is decoded."""
    if (file := folder / f"cap{n_chans}_raw.fif").exists():
        return file
    task, rng = replace(TASKS["grasp_lift"], channels=cap(n_chans)), np.random.default_rng(0)
    head, hand = Head(task, rng), HandPath()
    while hand.now < DURATION_S:
        task.act(hand, 1, rng)
    times_s = np.arange(DURATION_S * task.sfreq) / task.sfreq
    eeg = 1e-6 * head.record(hand.path(times_s + head.lead_s), 1.0, rng)
    info = mne.create_info([*task.channels, *"xyz"], task.sfreq, ["eeg"] * n_chans + ["misc"] * 3)
    raw = mne.io.RawArray(np.vstack([eeg, hand.path(times_s)]), info, verbose="error")
    raw.save(file, verbose="error")
    return file


def run(folder: Path) -> Iterator[str]:
    for work, (n_chans, *words) in JOBS.items():
        data = ("data=files", f"data.root='{recording(folder, n_chans)}'", "data.targets=[x,y,z]")
        own = train(folder, *data, *words)
        verdict = "within" if own.cpu_s <= LIMIT_S and own.peak_gb <= LIMIT_GB else "BEYOND"
        yield (
            f"{work}: {own.cpu_s:.0f} s of CPU ({own.seconds:.0f} s in all), {own.peak_gb:.2f} GB; "
            f"{verdict} {LIMIT_S} s and {LIMIT_GB} GB; test r {own.test_r().mean():.3f}"
        )
