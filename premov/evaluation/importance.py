"""Permutation importance: the drop in r when a channel, band or range of lags is time-shifted."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from premov.channels import as_in_file, find_channel
from premov.evaluation.probe import Probe, Replacement, Tested
from premov.evaluation.statistics import t_difference
from premov.preprocessing.signals import Signals

_BAND_EDGES_HZ = (0, 1, 4, 8, 13, 30)
_LAG_EDGES_MS = (0, 100, 200, 300, 400, 500, *(1000 * 2**i for i in range(10)))
_N_GROUPS = 10  # blocks of consecutive estimates, which the jackknife leaves out in turn
_MAX_SHIFTS = 3

Item = tuple[str, str, Iterable[Replacement]]  # kind, name, and one replacement for each shift


def importance(signals: Signals, test: Tested, seconds: float = 300) -> pd.DataFrame:
    """Compute the columns of importance.csv from ``target`` on, for channels, bands and lags.

    About ``seconds`` of EEG are decoded for each item: a subset of the trials, or all of them under
    several shifts.
    """
    probe = Probe(signals, [test], seconds)
    by_window = Probe(signals, [test], seconds, by_window=True)
    shifts = _shifts(probe, seconds)
    items = [*_channels(probe, shifts, test), *_bands(probe, shifts)]
    tables = (
        _drops(probe, items, signals),
        _drops(by_window, _lags(by_window, shifts, test), signals),
    )
    return pd.concat(tables, ignore_index=True)


def channel_importance(signals: Signals, tests: Sequence[Tested], seconds: float) -> pd.DataFrame:
    """Compute the channel rows of `importance`, over the test trials of several folds."""
    probe = Probe(signals, tests, seconds)
    return _drops(probe, _channels(probe, _shifts(probe, seconds), tests[0]), signals)


def _shifts(probe: Probe, seconds: float) -> list[int]:
    duration_s = probe.excerpts.eeg.shape[1] / probe.excerpts.sfreq
    return probe.excerpts.shifts(min(max(round(seconds / duration_s), 1), _MAX_SHIFTS))


def _channels(probe: Probe, shifts: Sequence[int], test: Tested) -> Iterator[Item]:
    surrogates = [probe.excerpts.shifted(probe.excerpts.eeg, shift) for shift in shifts]
    for i, name in enumerate(test.affine.channels):
        if find_channel(as_in_file(name), test.decoder.channels):  # otherwise it is interpolated
            yield "channel", name, [Replacement(eeg, channel=i) for eeg in surrogates]


def _bands(probe: Probe, shifts: Sequence[int]) -> Iterator[Item]:
    excerpts, nyquist_hz = probe.excerpts, probe.excerpts.sfreq / 2

    def replacements(low_hz: float, high_hz: float | None) -> Iterator[Replacement]:
        part = excerpts.band(excerpts.eeg, low_hz, high_hz)
        for shift in shifts:
            yield Replacement(excerpts.eeg - part + excerpts.shifted(part, shift))

    for low, high in pairwise([*(edge for edge in _BAND_EDGES_HZ if edge < nyquist_hz), None]):
        yield "band", f"{low:g}-{high or round(nyquist_hz, 1):g}", replacements(low or 0, high)


def _lags(probe: Probe, shifts: Sequence[int], test: Tested) -> Iterator[Item]:
    """Yield the ranges of lags. A lag is positive for EEG before the decoded sample."""
    parts, excerpts = test.decoder.parts, probe.excerpts
    surrogates = [excerpts.shifted(excerpts.eeg, shift) for shift in shifts]
    lags = np.arange(probe.receptive_field)[::-1] + parts.gap - parts.model.lookahead
    lags_ms = (1000 * lags / excerpts.sfreq).round()
    first, last = lags_ms[-1], lags_ms[0]
    inner = [edge for edge in _LAG_EDGES_MS if first < edge < last]
    for low, high in pairwise([first, *inner, np.inf]):
        if len(in_range := np.flatnonzero((lags_ms >= low) & (lags_ms < high))):
            window = slice(in_range[0], in_range[-1] + 1)
            name = f"{low:.0f}-{min(high, last):.0f}"
            yield "lag", name, [Replacement(eeg, window=window) for eeg in surrogates]


def _drops(probe: Probe, items: Iterable[Item], signals: Signals) -> pd.DataFrame:
    """Tabulate each item's drop in r, averaged over its shifts, with a jackknife interval."""
    groups = np.array_split(probe.rows.argsort(), min(_N_GROUPS, len(probe.rows)))
    n_groups = len(groups)
    intact_r = _jackknife_r(probe.true, probe.estimates(), groups)
    rows = []
    for kind, name, replacements in items:
        replaced_r = [
            _jackknife_r(probe.true, probe.estimates(replacement), groups)
            for replacement in replacements
        ]
        drops = intact_r - np.nan_to_num(replaced_r).mean(0)  # a constant output counts as r = 0
        for i, target in enumerate(signals.layout.targets):
            standard_error = np.sqrt((n_groups - 1) * drops[1:, i].var())
            drop = t_difference(drops[0, i], standard_error, n_groups)
            model_r = intact_r[0, i]
            rows.append((target, kind, name, drop.difference, drop.ci_low, drop.ci_high, model_r))
    return pd.DataFrame(
        rows, columns=["target", "kind", "item", "r_drop", "ci_low", "ci_high", "model_r"]
    )


def _jackknife_r(
    true: np.ndarray, predicted: np.ndarray, groups: Sequence[np.ndarray]
) -> np.ndarray:
    """Return r [1 + groups, targets]: over all rows, and then leaving out each group."""
    a, b = true - true.mean(0), predicted - predicted.mean(0)
    terms = np.array([np.ones_like(a), a, b, a * a, b * b, a * b])
    left_out = np.array([0 * terms[:, 0], *(terms[:, group].sum(1) for group in groups)])
    n, a, b, aa, bb, ab = (terms.sum(1) - left_out).transpose(1, 0, 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray((n * ab - a * b) / np.sqrt((n * aa - a * a) * (n * bb - b * b)))
