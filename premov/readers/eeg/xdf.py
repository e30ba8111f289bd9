"""Lab Streaming Layer's XDF: one EEG stream, with markers as events and other streams as tracks."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import mne
import numpy as np

from premov.notes import NO_EEG, listing
from premov.readers.acquisition import Acquisition, Hints
from premov.readers.eeg.base import OneFileFormat
from premov.readers.eeg.doubled_rows import doubled_note, doubled_rows
from premov.readers.eeg.dropouts import Timing, find_timing, with_gaps
from premov.readers.eeg.xdf_markers import find_markers, holds_markers
from premov.readers.eeg.xdf_streams import (
    Stream,
    channels,
    eeg_stream,
    read_streams,
    stream_name,
    stream_rate,
)
from premov.readers.guards import reading_errors
from premov.readers.tables.column_names import split_unit
from premov.readers.tables.table import Table
from premov.readers.tracking.clock_steps import steady_times
from premov.readers.tracking.track import Track

_KINDS = {"": "eeg", "trigger": "stim", "trg": "stim"} | {
    kind: kind for kind in ("eeg", "ecog", "eog", "ecg", "emg", "stim")
}
_REFERENTIAL = ("ref", "referential", "unipolar", "exg")  # what some amplifiers call their EEG
_POWERS_OF_TEN = {"0": "V", "-3": "mV", "-6": "µV", "-9": "nV"}  # as mne-lsl states a unit
_JITTER_S = 0.1  # by which a stream's stamps may be out of order
_PAUSE_S = 1.0  # a longer gap is cut out, and a shorter one is kept as missing samples


class Xdf(OneFileFormat):
    suffixes = (".xdf",)
    read_by_mne = False

    def read(self, path: Path, hints: Hints) -> Acquisition:
        """The clock counts the EEG's samples at its nominal rate, and all streams are put on it."""
        with reading_errors(path) as notes:
            streams = read_streams(path, notes)
            eeg = eeg_stream(path, streams, hints.stream, notes)
            _drop_doubled(eeg, notes)
            sfreq = stream_rate(eeg)
            timing = find_timing(path, eeg["time_stamps"], sfreq)
            notes += timing.notes
            if abs((rate := timing.measured_sfreq) / sfreq - 1) > 0.01:
                notes.append(
                    f"the EEG stream states {sfreq:g} Hz, but its timestamps show {rate:.1f} Hz"
                )
            places, joins = _without_pauses(timing, sfreq)
            labels, stated, types = channels(eeg)
            info = mne.create_info(labels, sfreq, _channel_types(types))
            raw = with_gaps(path, eeg["time_series"].T.astype(float), info, places, notes)
            raw.annotations.append(joins / sfreq, 0, ["boundary"] * len(joins))
            on_eeg_clock = partial(_eeg_times_s, timing.times_s, places, joins, sfreq)
            n_lost = np.diff(timing.places) - 1
            tracks, gaps_s = [], (n_lost[n_lost > 0] / sfreq).tolist()
            eeg_s = float(np.ptp(timing.times_s))
            for stream in streams:
                if stream is eeg:
                    continue
                if holds_markers(stream):
                    _annotate(raw, stream, on_eeg_clock(stream["time_stamps"]), notes)
                elif track := _track(path, stream, on_eeg_clock, gaps_s, eeg_s, notes):
                    tracks.append(track)
                else:
                    notes.append(f"stream {stream_name(stream)} does not overlap the EEG")
        units = {
            name: (_POWERS_OF_TEN.get(unit, unit), 1.0)
            for name, unit in zip(raw.ch_names, stated, strict=True)
        }
        return Acquisition(raw, path.stem, units, tracks=tuple(tracks), notes=tuple(notes))


def _drop_doubled(eeg: Stream, notes: list[str]) -> None:
    stamps_s, values, sfreq = eeg["time_stamps"], eeg["time_series"], stream_rate(eeg)
    if (is_doubled := doubled_rows(values.T, [stamps_s], np.ptp(stamps_s) * sfreq + 1)).any():
        notes.append(doubled_note(is_doubled, sfreq))
        eeg.update(time_stamps=stamps_s[~is_doubled], time_series=values[~is_doubled])


def _channel_types(stated: list[str]) -> list[str]:
    """Beside channels of type EEG, one of type ``ref`` is the reference itself."""
    if "eeg" not in stated:
        stated = ["eeg" if kind in _REFERENTIAL else kind for kind in stated]
    return [_KINDS.get(kind, "misc") for kind in stated]


def _without_pauses(timing: Timing, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's place once the pauses are cut out, and the places that follow a pause."""
    steps = np.diff(timing.places)
    is_pause = steps > max(_PAUSE_S * sfreq, 2)
    places = np.r_[0, np.cumsum(np.where(is_pause, 1, steps))]
    return places, places[1:][is_pause]


def _eeg_times_s(
    eeg_stamps_s: np.ndarray,
    places: np.ndarray,
    joins: np.ndarray,
    sfreq: float,
    stamps_s: np.ndarray,
) -> np.ndarray:
    """Another stream's stamps on the EEG's own clock. NaN outside the EEG, and in a pause."""
    # A stamp that misses the first or last sample only by rounding still belongs to it.
    stamps_s = np.asarray(stamps_s)
    samples: np.ndarray = np.interp(stamps_s, eeg_stamps_s, places)
    is_within = (stamps_s > eeg_stamps_s[0] - 1e-6) & (stamps_s < eeg_stamps_s[-1] + 1e-6)
    in_pause = np.isin(np.ceil(samples), joins) & (samples % 1 > 0)
    samples[in_pause | ~is_within] = np.nan
    return samples / sfreq


def _annotate(raw: mne.io.BaseRaw, markers: Stream, times_s: np.ndarray, notes: list[str]) -> None:
    rows, durations_s, names = find_markers(markers)
    within = np.isfinite(times_s[rows])
    raw.annotations.append(times_s[rows][within], durations_s[within], names[within])
    if not within.all():
        lost = listing(list(dict.fromkeys(name[:40] for name in names[~within])), 5)
        hint = "" if within.any() or len(rows) < 5 else ". The stream may be on another clock"
        notes.append(
            f"{(~within).sum()} of the {len(rows)} markers of stream {stream_name(markers)} are "
            f"left out, as {NO_EEG}: {lost}{hint}"
        )


def _track(
    path: Path,
    stream: Stream,
    on_eeg_clock: Callable[[np.ndarray], np.ndarray],
    eeg_gaps_s: list[float],
    eeg_s: float,
    notes: list[str],
) -> Track | None:
    """Its samples that fall within the EEG and in order, or None if there are fewer than two."""
    stamps_s, values = stream["time_stamps"], stream["time_series"]
    if len(stamps_s) < 2:
        return None
    labels, units, _ = channels(stream)
    table = Table(
        source=f"stream {stream_name(stream)} of {path}",
        names=tuple(f"{stream_name(stream)}:{label}" for label in labels),
        units=tuple(split_unit(f"x ({unit})")[1] for unit in units),
        cells=values,
        lines=np.arange(len(values)) + 1,
    )
    stamps_s, step_notes = steady_times(table, stamps_s, eeg_gaps_s, eeg_s)
    times_s = on_eeg_clock(stamps_s)
    back_s = np.maximum.accumulate(np.r_[-np.inf, stamps_s[:-1]]) - stamps_s
    kept = np.isfinite(times_s) & (back_s < 0)
    if kept.sum() < 2:
        return None
    notes += step_notes
    if back_s.max() > _JITTER_S:
        notes.append(
            f"the stamps of stream {stream_name(stream)} go back in time by {back_s.max():.2f} s; "
            "if its clock was set back, its later samples are that much early"
        )
    return Track(table, times_s).rows(kept)
