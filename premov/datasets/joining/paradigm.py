"""The keys that all of a lab's own sources share, and how they turn files into recordings."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from premov.channels import canonical, find_channel, match_channels
from premov.datasets.joining.clocks import resample
from premov.datasets.joining.eeg_channels import channel_warnings, rename_channels, retype_channels
from premov.datasets.joining.events import Event, find_events, find_joins
from premov.datasets.joining.trials import cut_at_joins, detect_movements, labelled_by, make_trials
from premov.errors import PremovError
from premov.notes import listing
from premov.readers.acquisition import Acquisition
from premov.readers.tables.column_names import name_key
from premov.readers.tracking.track import Track
from premov.recording import Recording, Targets, bad_stretches
from premov.typed import require


@dataclass(frozen=True, kw_only=True)
class Paradigm:
    """What to decode, and when. ``conf/data/files.yaml`` describes each key."""

    targets: tuple[str, ...] = ()
    trials: tuple[str, ...] = ()
    classes: tuple[str, ...] = ()
    label_column: str | None = None
    epoch_s: tuple[float, float] | None = None
    rename: dict[str, str] | None = None
    max_gap_s: float = 0.1

    def __post_init__(self) -> None:
        for key in ("targets", "trials", "classes"):
            names = getattr(self, key)
            distinct = len(set(map(name_key, names)) - {""}) == len(names)
            require(distinct, f"data.{key}", list(names), "different names")
        require(self.max_gap_s >= 0, "data.max_gap_s", self.max_gap_s, "0 or more")
        if self.epoch_s:
            rises = self.epoch_s[0] < self.epoch_s[1]
            require(rises, "data.epoch_s", list(self.epoch_s), "[start,stop] with start first")
            require(
                self._has_trials, "data.trials", "empty", "the events that data.epoch_s follows"
            )
        if self.trials and self.classes:
            require(bool(self.label_column), "data.label_column", "null", "the classes' column")

    @property
    def _has_trials(self) -> bool:
        return bool(self.trials or self.classes or self.label_column)

    def assemble(self, sources: Iterable[Acquisition], split: bool = True) -> list[Recording]:
        """One subject's recordings. With ``split``, each part between pauses is one."""
        recordings: list[Recording] = []
        names, skipped, renamed = [], [], set()
        offered: dict[str, Event] = {}
        for source in sources:
            old = rename_channels(source, self.rename or {})
            renamed |= set(old)
            units = {n: source.units.get(old.get(n, n), ("", 1.0)) for n in source.raw.ch_names}
            whole, events = self._recording(replace(source, units=units))
            offered |= {event.name: event for event in events}
            names.append(source.name)
            parts = cut_at_joins(whole, split, exact=self.epoch_s is not None)
            parts = [part for part in parts if part.trials or not self._has_trials]
            if parts:
                recordings += [replace(parts[0], notes=whole.notes), *parts[1:]]
            else:
                skipped.append(f"{source.name} has no trials, or only parts under 1 s: left out")
        where = listing(names, 3)
        for before, after in (self.rename or {}).items():
            if after not in renamed:
                raise PremovError(f"There is no channel {before} in {where}. Correct data.rename.")
        key, wanted = ("classes", self.classes) if self.classes else ("trials", self.trials)
        for name in [p for n in wanted for p in ([n] if n in offered else n.split("+"))]:
            is_event = self.classes or len(wanted) > 1 or not recordings
            if is_event and not any(event.is_called(name) for event in offered.values()):
                raise PremovError(
                    f"Nothing in {where} is marked {name}. "
                    f"Set data.{key} from: {listing(sorted(filter(None, offered)))}."
                )
        if not recordings:
            raise PremovError(f"There is nothing to decode in {where}. Run premov inspect on it.")
        return [replace(recordings[0], notes=(*recordings[0].notes, *skipped)), *recordings[1:]]

    def _recording(self, source: Acquisition) -> tuple[Recording, list[Event]]:
        """The whole file, and the events among which its trials were chosen."""
        raw, notes = source.raw, list(source.notes)
        targets = self._targets(source, notes) if self.targets else None
        notes += retype_channels(raw, source.units) + channel_warnings(raw)
        events = find_events(raw)
        if targets and len(bad := bad_stretches(raw)):
            for start, stop in np.searchsorted(raw.times, bad):
                targets.values[:, start:stop] = np.nan
            notes.append(f"{len(bad)} stretches that are annotated as bad are not scored")
        if joins := find_joins(raw):
            at = listing([f"{sample / raw.info['sfreq']:.1f} s" for sample in joins], 5)
            notes.append(f"the recording was paused or joined at {at}")
        chosen, offered = self._events(source, events, targets, notes)
        trials = tuple(make_trials(chosen, self.epoch_s, source.name))
        unique = tuple(dict.fromkeys(notes))
        identity = (source.subject, source.name, source.name)
        return Recording(raw, *identity, targets, trials, notes=unique), offered

    def _targets(self, source: Acquisition, notes: list[str]) -> Targets:
        """Columns come before channels. A channel with a target's name is never an input."""
        raw, rows, units, taken = source.raw, [], [], []
        for name in self.targets:
            if found := _column(source, name):
                track, column = found
                times_s, values = track.times_s, track.table.numbers(column)
                units.append(track.table.units[column])
                taken += [c for c in raw.ch_names if canonical(c) == canonical(name)]
            elif source.tracks and not find_channel(name, raw.ch_names):
                raise _no_column(source, name, "data.targets")
            else:
                remedy = "Set data.targets to its channels, or data.kinematics to a table."
                (pick,) = match_channels([name], raw.ch_names, source.name, remedy)
                unit, factor = source.units[raw.ch_names[pick]]
                times_s, values = raw.times, raw.get_data([pick])[0] * factor
                units.append(unit)
                taken.append(raw.ch_names[pick])
            values, gaps = resample(times_s, values, raw.times, self.max_gap_s)
            known = values[np.isfinite(values)]
            if not len(known):
                raise PremovError(f"{name} has no value during {source.name}. Check data.targets.")
            notes += gaps + [f"target {name} never changes"] * bool(np.ptp(known) == 0)
            rows.append(values)
        if len(set(taken)) == len(raw.ch_names):
            raise PremovError(f"Every channel of {source.name} is a target. Shorten data.targets.")
        raw.drop_channels(list(set(taken)))
        if len(rows) > 1 and (n_zero := np.all(np.equal(rows, 0), axis=0).sum()) > 2:
            notes.append(
                f"all targets are exactly 0 for {n_zero / raw.info['sfreq']:.2f} s; if the tracker "
                "lost the hand there, empty those cells"
            )
        return Targets(np.array(rows), self.targets, tuple(units))

    def _events(
        self, source: Acquisition, events: list[Event], targets: Targets | None, notes: list[str]
    ) -> tuple[list[Event], list[Event]]:
        """The events that start trials, named by their labels, and those that were on offer."""
        labels = _column(source, self.label_column) if self.label_column else None
        if self.label_column and not labels:
            raise _no_column(source, self.label_column, "data.label_column")
        chosen = _called(events, self.trials or self.classes)
        if self.trials == ("speed",) and not chosen:
            require(targets is not None, "data.targets", "empty", "the position, to find its speed")
            assert targets is not None
            chosen = detect_movements(targets, source.raw.info["sfreq"])
        elif len(self.trials) == 1 and not chosen and (found := _column(source, self.trials[0])):
            chosen = [Event(start, length, "") for start, length, _ in found[0].stretches(found[1])]
        if labels:
            track, column = labels
            if self.trials:
                chosen = labelled_by(chosen, track, column)
            else:
                chosen = [Event(*run) for run in track.stretches(column, self.classes)]
                if sum(e.duration_s for e in chosen) > 0.98 * np.ptp(track.times_s):
                    notes.append(
                        f"{self.label_column} has no pauses, so neighbouring trials of one class "
                        "count as one; set data.trials to tell them apart"
                    )
            if self.classes:
                return _called(chosen, self.classes), chosen
        return chosen, events


def _called(events: list[Event], names: tuple[str, ...]) -> list[Event]:
    return [replace(e, name=name) for e in events for name in names if e.is_called(name)]


def _column(source: Acquisition, name: str) -> tuple[Track, int] | None:
    found = [(t, column) for t in source.tracks if (column := t.table.find(name)) is not None]
    if len(found) > 1:
        twins = " and ".join(track.table.names[column] for track, column in found)
        raise PremovError(f"In {source.name}, {twins} could each be {name}. Give the full name.")
    return found[0] if found else None


def _no_column(source: Acquisition, name: str, key: str) -> PremovError:
    names = [name for track in source.tracks for name in track.table.names]
    where = " or ".join(track.table.source for track in source.tracks) or source.name
    return PremovError(f"There is no column {name} in {where}. Set {key} from: {listing(names)}.")
