"""What a decoder uses: the fall in r when a channel, a band or a range of lags is replaced."""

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
_N_GROUPS = 10  # of neighbouring estimates, which the jackknife leaves out in turn
_MOST_SHIFTS = 3

Item = tuple[str, str, Iterable[Replacement]]  # kind, name, and one replacement for each shift


def importance(signals: Signals, test: Tested, seconds: float = 300) -> pd.DataFrame:
    """The columns of importance.csv, from ``target`` on.

    About this many ``seconds`` are decoded for each item: some of the trials, or all several times.
    """
    probe, by_window = (Probe(signals, [test], seconds, by_window=own) for own in (False, True))
    shifts = _shifts(probe, seconds)
    items = [*_channels(probe, shifts, test), *_bands(probe, shifts)]
    tables = (
        _drops(probe, items, signals),
        _drops(by_window, _lags(by_window, shifts, test), signals),
    )
    return pd.concat(tables, ignore_index=True)


def channel_importance(signals: Signals, tests: Sequence[Tested], seconds: float) -> pd.DataFrame:
    """The rows of `importance` for the channels, over the test trials of several folds."""
    probe = Probe(signals, tests, seconds)
    return _drops(probe, _channels(probe, _shifts(probe, seconds), tests[0]), signals)


def _shifts(probe: Probe, seconds: float) -> list[int]:
    once_s = probe.excerpts.eeg.shape[1] / probe.excerpts.sfreq
    return probe.excerpts.shifts(min(max(round(seconds / once_s), 1), _MOST_SHIFTS))


def _channels(probe: Probe, shifts: Sequence[int], test: Tested) -> Iterator[Item]:
    others = [probe.excerpts.elsewhere(probe.excerpts.eeg, shift) for shift in shifts]
    for i, name in enumerate(test.affine.channels):
        if find_channel(as_in_file(name), test.decoder.channels):  # or it is only filled in
            yield "channel", name, [Replacement(other, channel=i) for other in others]


def _bands(probe: Probe, shifts: Sequence[int]) -> Iterator[Item]:
    excerpts, top_hz = probe.excerpts, probe.excerpts.sfreq / 2

    def replacements(low_hz: float, high_hz: float | None) -> Iterator[Replacement]:
        part = excerpts.band(excerpts.eeg, low_hz, high_hz)
        for shift in shifts:
            yield Replacement(excerpts.eeg - part + excerpts.elsewhere(part, shift))

    for low, high in pairwise([*(edge for edge in _BAND_EDGES_HZ if edge < top_hz), None]):
        yield "band", f"{low:g}-{high or round(top_hz, 1):g}", replacements(low or 0, high)


def _lags(probe: Probe, shifts: Sequence[int], test: Tested) -> Iterator[Item]:
    """A lag is how long before the decoded moment a sample lies. It is below 0 for a later one."""
    parts, excerpts = test.decoder.parts, probe.excerpts
    others = [excerpts.elsewhere(excerpts.eeg, shift) for shift in shifts]
    lags = np.arange(probe.reach)[::-1] + parts.gap - parts.model.lookahead
    lags_ms = (1000 * lags / excerpts.sfreq).round()
    first, last = lags_ms[-1], lags_ms[0]
    inner = [edge for edge in _LAG_EDGES_MS if first < edge < last]
    for low, high in pairwise([first, *inner, np.inf]):
        if len(at := np.flatnonzero((lags_ms >= low) & (lags_ms < high))):
            window = slice(at[0], at[-1] + 1)
            name = f"{low:.0f}-{min(high, last):.0f}"
            yield "lag", name, [Replacement(other, window=window) for other in others]


def _drops(probe: Probe, items: Iterable[Item], signals: Signals) -> pd.DataFrame:
    groups = np.array_split(probe.rows.argsort(), min(_N_GROUPS, len(probe.rows)))
    whole, n, rows = _jackknife_r(probe.true, probe.estimates(), groups), len(groups), []
    for kind, name, replacements in items:
        each = [_jackknife_r(probe.true, probe.estimates(one), groups) for one in replacements]
        drops = whole - np.nan_to_num(each).mean(0)  # a constant output follows nothing
        for target, own, r in zip(signals.layout.targets, drops.T, whole[0], strict=True):
            drop = t_difference(own[0], np.sqrt((n - 1) * own[1:].var()), n)
            rows.append((target, kind, name, drop.difference, drop.ci_low, drop.ci_high, r))
    return pd.DataFrame(
        rows, columns=["target", "kind", "item", "r_drop", "ci_low", "ci_high", "model_r"]
    )


def _jackknife_r(true: np.ndarray, found: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
    """[1 + groups, targets]: r over all the rows, and then without each group in turn."""
    a, b = true - true.mean(0), found - found.mean(0)
    terms = np.array([np.ones_like(a), a, b, a * a, b * b, a * b])
    left_out = np.array([0 * terms[:, 0], *(terms[:, group].sum(1) for group in groups)])
    n, a, b, aa, bb, ab = (terms.sum(1) - left_out).transpose(1, 0, 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray((n * ab - a * b) / np.sqrt((n * aa - a * a) * (n * bb - b * b)))
