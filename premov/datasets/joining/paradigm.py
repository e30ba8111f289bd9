"""The keys that all of a lab's own sources share, and how they turn files into recordings."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from premov.checks import policy as rules
from premov.checks.policy import Action, Policy, Review
from premov.checks.tracking import mixed_points
from premov.config.typed import require
from premov.datasets.joining.cues import Cues, check_cues, cue_targets, require_cues
from premov.datasets.joining.eeg_channels import (
    channel_warnings,
    rename_channels,
    retype_channels,
    signal_warnings,
)
from premov.datasets.joining.events import Event, find_events, find_joins
from premov.datasets.joining.repairs import CheckKeys, with_checked_runs
from premov.datasets.joining.targets import find_column, no_such_column, take_targets
from premov.datasets.joining.trials import (
    cut_at_joins,
    detect_movements,
    labelled_by,
    make_trials,
    merge_spellings,
)
from premov.datasets.memmap_raw import RawSpool
from premov.errors import PremovError
from premov.notes import listing
from premov.readers.acquisition import Acquisition
from premov.readers.eeg.rates import at_common_rate
from premov.readers.tables.column_names import name_key
from premov.readers.tables.table import Table
from premov.readers.tracking.timestamps import untimed_rows_note
from premov.readers.tracking.track import Track
from premov.recording import Recording, Targets, Trial, bad_stretches

_TRACKING_LOSSES = (  # which data.min_likelihood=0 keeps
    rules.LOW_LIKELIHOOD,
    rules.SENTINELS,
    rules.ZERO_ROWS,
    rules.FROZEN_ROWS,
    rules.SWAPPED_MARKERS,
    rules.LEAPS,
)


@dataclass(frozen=True, kw_only=True)
class Paradigm(CheckKeys):
    """What to decode, and when. ``conf/data/files.yaml`` describes each key."""

    targets: tuple[str, ...] = ()
    trials: tuple[str, ...] = ()
    classes: tuple[str, ...] = ()
    label_column: str | None = None
    epoch_s: tuple[float, float] | None = None
    rename: dict[str, str] | None = None
    max_gap_s: float = 0.1
    min_likelihood: float | None = None
    cues: Cues | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("targets", "trials", "classes"):
            names = getattr(self, key)
            distinct = len(set(map(name_key, names)) - {""}) == len(names)
            require(distinct, f"data.{key}", list(names), "different names")
        if self.cues is not None:
            check_cues(self.cues)
            require(not self.targets, "data.targets", list(self.targets), "[], or drop data.cues")
        require(self.max_gap_s >= 0, "data.max_gap_s", self.max_gap_s, "0 or more")
        if (threshold := self.min_likelihood) is not None:
            require(threshold >= 0, "data.min_likelihood", threshold, "0 or more")
            agrees = self.repair.get(rules.LOW_LIKELIHOOD.name) in (None, threshold > 0)
            expected = "null, or leave data.repair.low_likelihood unset"
            require(agrees, "data.min_likelihood", threshold, expected)
        if self.epoch_s:
            rises = self.epoch_s[0] < self.epoch_s[1]
            require(rises, "data.epoch_s", list(self.epoch_s), "[start,stop] with start first")
            require(
                self._has_trials, "data.trials", "empty", "the events that data.epoch_s follows"
            )
        if self.trials and self.classes:
            require(bool(self.label_column), "data.label_column", "null", "the classes' column")

    @property
    def policy(self) -> Policy:
        """The policy, in which ``min_likelihood`` counts as a choice of repairs too."""
        implied: dict[str, bool | None] = {}
        if self.min_likelihood:
            implied = {rules.LOW_LIKELIHOOD.name: True}
        elif self.min_likelihood == 0:
            implied = {rule.name: False for rule in _TRACKING_LOSSES}
        return Policy(self.checks, implied | self.repair)

    @property
    def _has_trials(self) -> bool:
        return self._names_trials or bool(self.cues)

    @property
    def _names_trials(self) -> bool:
        return bool(self.trials or self.classes or self.label_column)

    def assemble(
        self,
        acquisitions: Iterable[Acquisition],
        split: bool = True,
        spool: RawSpool | None = None,
    ) -> list[Recording]:
        """Make one subject's recordings. With ``split``, each part between pauses is one."""
        recordings: list[Recording] = []
        file_names, left_out = [], []
        dropped_markers: list[str] = []
        renamed: set[str] = set()
        offered: dict[str, Event] = {}
        sfreq = None
        for as_read in map(self._with_chosen_rows, acquisitions):
            acquisition = at_common_rate(as_read, sfreq)
            sfreq = acquisition.raw.info["sfreq"]
            file_names.append(acquisition.name)
            old_names = rename_channels(acquisition, self.rename or {})
            renamed.update(old_names)
            units = {
                name: acquisition.units.get(old_names.get(name, name), ("", 1.0))
                for name in acquisition.raw.ch_names
            }
            whole, events = self._whole_recording(replace(acquisition, units=units))
            whole = replace(whole, rename=tuple((old, new) for new, old in old_names.items()))
            offered |= {event.name: event for event in events}
            parts = cut_at_joins(whole, split, exact=bool(self.epoch_s) and self._names_trials)
            if self._has_trials:
                parts = [part for part in parts if part.trials]
            if parts:
                recordings += [
                    replace(parts[0], notes=whole.notes, decisions=whole.decisions),
                    *parts[1:],
                ]
            else:
                left_out.append(
                    f"{acquisition.name} has no trials, or only parts under 1 s: left out"
                )
                notes = [f"in {whole.name}, {note}" for note in acquisition.dropped_marker_notes]
                left_out += notes
                dropped_markers += notes
            if spool:
                spool.spill(recordings)

        # A channel or an event may be missing from some files, but not from all.
        where = listing(file_names, 3) + (f" ({dropped_markers[0]})" if dropped_markers else "")
        for old, new in (self.rename or {}).items():
            if new not in renamed:
                raise PremovError(f"There is no channel {old} in {where}. Correct data.rename.")
        if self.cues and not (self.classes and self.label_column):  # or those are offered
            require_cues(self.cues, list(offered.values()), where)
        # A single name that gave trials need not be an event: it may be a column, or "speed".
        if self.classes or len(self.trials) > 1 or not recordings:
            self._require_events(offered, where)
        if not recordings:
            raise PremovError(
                f"There is nothing to decode in {where}. Run premov inspect on it to see its "
                "channels and events, and then check data.targets and data.trials, or "
                "data.classes."
            )
        recordings[0] = replace(recordings[0], notes=(*recordings[0].notes, *left_out))
        return with_checked_runs(merge_spellings(recordings, offered), self.policy)

    def _with_chosen_rows(self, acquisition: Acquisition) -> Acquisition:
        """Keep all rows, unless the source has ``data.where``."""
        return acquisition

    def _require_events(self, offered: dict[str, Event], where: str) -> None:
        key = "data.classes" if self.classes else "data.trials"
        for wanted in self.classes or self.trials:
            names = [wanted] if wanted in offered else wanted.split("+")
            for name in names:
                if not any(event.is_called(name) for event in offered.values()):
                    choices = listing(sorted(choice for choice in offered if choice))
                    raise PremovError(
                        f"Nothing in {where} is marked {name}. Set {key} from: {choices}."
                    )

    def _whole_recording(self, acquisition: Acquisition) -> tuple[Recording, list[Event]]:
        """Return the whole file, and the events among which its trials were chosen."""
        raw, notes = acquisition.raw, list(acquisition.notes)
        review = Review(self.policy, acquisition.name, list(acquisition.decisions))
        targets = None
        if self.targets:
            targets = take_targets(
                acquisition, self.targets, self.max_gap_s, self.min_likelihood, review
            )
        notes += retype_channels(raw, acquisition.units)
        notes += channel_warnings(raw)
        events, name = find_events(raw), acquisition.name
        recording = Recording(raw, subject=acquisition.subject, run=name, name=name)
        recording = replace(recording, signal_notes=signal_warnings(recording))
        notes += recording.signal_notes
        trials: tuple[Trial, ...] = ()
        if self.cues:
            targets, trials = cue_targets(
                recording, events, self.cues, self.epoch_s, self._names_trials
            )
        if targets and len(bad_s := bad_stretches(raw)):
            for start, stop in np.searchsorted(raw.times, bad_s):
                targets.values[:, start:stop] = np.nan
            notes.append(f"{len(bad_s)} stretches that are annotated as bad are not scored")
        if joins := find_joins(raw):
            times = listing([f"{sample / raw.info['sfreq']:.1f} s" for sample in joins], 5)
            notes.append(f"the recording was paused or joined at {times}")
        chosen, offered = self._trial_events(acquisition, events, targets, notes)
        if self._names_trials:
            trials = tuple(make_trials(chosen, self.epoch_s, name))
        distinct = tuple(dict.fromkeys(notes))
        recording = replace(recording, targets=targets, trials=trials, notes=distinct)
        return recording.with_decisions(review.notes), offered

    def _trial_events(
        self,
        acquisition: Acquisition,
        events: list[Event],
        targets: Targets | None,
        notes: list[str],
    ) -> tuple[list[Event], list[Event]]:
        """Return the events that start trials, named by their labels, and all candidates."""
        if not self.label_column:
            return self._trial_starts(acquisition, events, targets), events
        match = find_column(acquisition, self.label_column)
        if not match:
            raise no_such_column(acquisition, self.label_column, "data.label_column")
        track, column = match
        if self.trials:
            labelled = labelled_by(self._trial_starts(acquisition, events, targets), track, column)
        else:
            labelled = [Event(*span) for span in track.spans(column, self.classes)]
            if sum(event.duration_s for event in labelled) > 0.98 * np.ptp(track.times_s):
                notes.append(
                    f"{self.label_column} has no pauses, so neighbouring trials of one class "
                    "count as one; set data.trials to tell them apart"
                )
        if self.classes:
            return _events_called(labelled, self.classes), labelled
        return labelled, events

    def _trial_starts(
        self, acquisition: Acquisition, events: list[Event], targets: Targets | None
    ) -> list[Event]:
        """Find the events with the chosen names, or else use the hand's speed or a column."""
        chosen = _events_called(events, self.trials or self.classes)
        if chosen or len(self.trials) != 1:
            return chosen
        if self.trials == ("speed",):
            require(targets is not None, "data.targets", "empty", "the position, to find its speed")
            assert targets is not None
            return detect_movements(targets, acquisition.raw.info["sfreq"])
        if match := find_column(acquisition, self.trials[0]):
            track, column = match
            return [Event(start_s, length_s, "") for start_s, length_s, _ in track.spans(column)]
        return []


def _events_called(events: list[Event], names: tuple[str, ...]) -> list[Event]:
    """Select the events that match one of the names, and give them that name."""
    return [
        replace(event, name=name) for event in events for name in names if event.is_called(name)
    ]


@dataclass(frozen=True, kw_only=True)
class RowChoice(Paradigm):
    """A paradigm for sources with tracks. ``where`` maps a column to the value of the rows kept."""

    where: dict[str, str | bool] | None = None

    def chosen_rows(self, table: Table) -> np.ndarray:
        """Mask the rows that meet ``where``, as far as this table has its columns."""
        keep = np.ones(len(table.cells), bool)
        for name, value in (self.where or {}).items():
            if (column := table.find(name)) is None:
                continue
            labels = table.labels(column)
            offered = sorted(set(labels[keep].tolist()) - {""})
            spellings = [label for label in offered if _is_same(label, str(value))]
            if not spellings:
                raise PremovError(
                    f"No row of {table.source} has {value} in its column {name}. "
                    f"Set data.where.{name} to one of: {listing(offered)}."
                )
            keep &= np.any([labels == spelling for spelling in spellings], axis=0)
        return keep

    def require_one_point(self, track: Track) -> None:
        """Refuse a track in which a target's rows belong to several hands or markers."""
        finding = mixed_points(*track.all_rows(), self.targets)
        if finding and self.policy.decide(finding).action is Action.REFUSE:
            raise PremovError(finding.evidence)

    def _with_chosen_rows(self, acquisition: Acquisition) -> Acquisition:
        tables = [track.table for track in acquisition.tracks]
        for name in self.where or {}:
            if all(table.find(name) is None for table in tables):
                raise PremovError(
                    f"No table or stream of {acquisition.name} has a column {name}. Set data.where "
                    f"from: {listing([name for table in tables for name in table.names])}."
                )
        tracks, notes = [], list(acquisition.notes)
        for track in acquisition.tracks:
            table, times_s = track.all_rows()
            keep = self.chosen_rows(table)
            if not keep.all():
                notes = [note for note in notes if note not in table.untimed_notes]
                notes.append(chosen_note(table, keep))
                track = _track_of(table.rows(keep), times_s[keep], notes)
            self.require_one_point(track)
            tracks.append(track)
        return replace(acquisition, tracks=tuple(tracks), notes=tuple(notes))


def chosen_note(table: Table, keep: np.ndarray) -> str:
    return f"data.where keeps {keep.sum()} of the {len(keep)} rows of {table.source}"


def _track_of(table: Table, times_s: np.ndarray, notes: list[str]) -> Track:
    is_new = np.diff(times_s, prepend=-np.inf) > 0
    if is_new.sum() < 2:
        raise PremovError(
            f"data.where leaves only one time in {table.source}, which is no movement. Let it "
            "choose a hand or a marker, such as +data.where.hand=right."
        )
    if not is_new.all():
        notes.append(untimed_rows_note(int((~is_new).sum())))
    return Track(table, times_s).rows(is_new)


def _is_same(label: str, wanted: str) -> bool:
    """Compare regardless of letter case, and of spellings like 1, 1.0 and 01."""
    try:
        return float(label) == float(wanted)
    except ValueError:
        return name_key(label) == name_key(wanted)
