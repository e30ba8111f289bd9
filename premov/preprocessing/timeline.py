"""One subject's data as a small table, which `premov.reporting.timeline` draws.

A row has a ``recording``, a ``kind``, a ``name``, and ``start_s`` and ``stop_s`` on the recording's
clock. A trace has a row for each time bin, with its minimum ``low`` and its maximum ``high``.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from premov.checks.policy import Policy
from premov.preprocessing.screening import BadStretch, find_bad_stretches, judge_channels
from premov.recording import Recording, true_spans
from premov.storage.memmap import release_pages

if TYPE_CHECKING:
    from premov.preprocessing.signals import Signals

COLUMNS = ("recording", "kind", "name", "start_s", "stop_s", "low", "high")
_BINS, _MAX_CHANNELS, _MAX_TARGETS = 800, 12, 4
Row = tuple[str, str, str, float, float, float, float]


def raw_timeline(recordings: Sequence[Recording], as_features: bool = False) -> pd.DataFrame:
    """Tabulate the raw EEG, and everything that training would leave out."""
    bin_s = sum(r.raw.n_times / r.sfreq for r in recordings) / _BINS
    policy = Policy(checks=not as_features)
    verdicts = [judge_channels(recording, policy, as_features) for recording in recordings]
    unused = {
        name for judged in verdicts for name in judged if judged[name].use in ("no", "unclear")
    }
    names = list(dict.fromkeys(name for judged in verdicts for name in judged))
    stretches = [
        find_bad_stretches(recording, [name for name in channels if name not in unused], policy)
        for recording, channels in zip(recordings, verdicts, strict=True)
    ]
    shown = _channels_to_show(
        [n for n in names if n not in unused], [s for bads in stretches for s in bads]
    )
    shown += [name for name in names if name in unused][:_MAX_CHANNELS]
    rows: list[Row] = []
    for recording, bad in zip(recordings, stretches, strict=True):
        source, start_s, sfreq = recording.name, recording.start_s, recording.sfreq
        rows.append(
            _span(source, "recording", "", start_s, start_s + recording.raw.n_times / sfreq)
        )
        for name in shown:
            if name in recording.raw.ch_names:
                values = recording.raw.get_data([recording.raw.ch_names.index(name)])[0]
                kind = "left out channel" if name in unused else "eeg"
                rows += _trace(source, kind, name, values, start_s, sfreq, bin_s)
        if targets := recording.targets:
            for i, name in enumerate(targets.names[:_MAX_TARGETS]):
                rows += _trace(source, "target", name, targets.values[i], start_s, sfreq, bin_s)
            rows += _missing_target_rows(source, targets.values.T, start_s, sfreq)
        for trial in recording.trials:
            kind = "left out trial" if trial.rejected else "trial"
            rows.append(_span(source, kind, str(trial.number), trial.start_s, trial.stop_s))
        rows += _bad_stretch_rows(source, bad, start_s)
    return pd.DataFrame(rows, columns=COLUMNS)


def used_timeline(signals: Signals, subject: str, sfreq: float) -> pd.DataFrame:
    """Tabulate the filtered EEG and the targets that a run used. A classifier has only epochs."""
    trials = [trial for trial in signals.trials if trial.recording.subject == subject]
    recordings = list(dict.fromkeys(trial.recording for trial in trials))
    bin_s = sum(recording.band.shape[1] for recording in recordings) / sfreq / _BINS
    shown = _channels_to_show(signals.layout.eeg, [bad for _, bad in signals.bad_stretches])
    rows: list[Row] = []
    for recording in recordings:
        source, start_s = recording.name, recording.start_s
        rows.append(
            _span(source, "recording", "", start_s, start_s + recording.band.shape[1] / sfreq)
        )
        for name in shown:
            values = recording.band[signals.layout.eeg.index(name)]
            rows += _trace(source, "eeg", name, values, start_s, sfreq, bin_s)
        release_pages(recording.band)
        if not signals.classes:
            stretches = [bad for name, bad in signals.bad_stretches if name == source]
            rows += _bad_stretch_rows(source, stretches, start_s)
    for trial in trials:
        source = trial.recording.name
        start_s, stop_s = (trial.recording.start_s + i / sfreq for i in (trial.start, trial.stop))
        before_s, after_s = (n_rows / sfreq for n_rows in trial.margins)
        rows.append(_span(source, "trial", str(trial.number), start_s + before_s, stop_s - after_s))
        if not signals.classes:
            for i, name in enumerate(signals.layout.targets[:_MAX_TARGETS]):
                rows += _trace(source, "target", name, trial.targets[:, i], start_s, sfreq, bin_s)
            rows += _missing_target_rows(source, trial.targets, start_s, sfreq)
    return pd.DataFrame(rows, columns=COLUMNS)


def _channels_to_show(names: Sequence[str], stretches: Collection[BadStretch]) -> list[str]:
    """Choose the channels with a fault of their own, and then evenly spaced others."""
    faulty = {name for bad in stretches if len(bad.channels) < 3 for name in bad.channels}
    chosen = [name for name in names if name in faulty][:_MAX_CHANNELS]
    others = [name for name in names if name not in chosen]
    n_others = min(_MAX_CHANNELS - len(chosen), len(others))
    chosen += [others[i] for i in np.linspace(0, len(others) - 1, n_others).astype(int)]
    return [name for name in names if name in chosen]


def _span(recording: str, kind: str, name: str, start_s: float, stop_s: float) -> Row:
    return recording, kind, name, round(start_s, 3), round(stop_s, 3), np.nan, np.nan


def _bad_stretch_rows(recording: str, stretches: Sequence[BadStretch], start_s: float) -> list[Row]:
    return [
        _span(recording, "left out", bad.reason, start_s + bad.start_s, start_s + bad.stop_s)
        for bad in stretches
    ]


def _missing_target_rows(
    recording: str, targets: np.ndarray, start_s: float, sfreq: float
) -> list[Row]:
    """Tabulate the spans in which ``targets`` [samples, targets] are not finite."""
    edges_s = start_s + true_spans(~np.isfinite(targets).all(axis=1)) / sfreq
    return [_span(recording, "no target", "", *edges) for edges in edges_s]


def _trace(
    recording: str,
    kind: str,
    name: str,
    values: np.ndarray,
    start_s: float,
    sfreq: float,
    bin_s: float,
) -> list[Row]:
    """Tabulate the bins, and then an empty one that separates this trace from the next."""
    firsts = np.arange(0, len(values), max(round(bin_s * sfreq), 1))
    finite = np.where(np.isfinite(values), values, np.nan).astype(np.float32)
    lows, highs = (np.r_[end.reduceat(finite, firsts), np.nan] for end in (np.fmin, np.fmax))
    edges_s = (start_s + np.r_[firsts, len(values), len(values)] / sfreq).round(3)
    bins = zip(edges_s[:-1], edges_s[1:], lows, highs, strict=True)
    return [(recording, kind, name, *time_bin) for time_bin in bins]
