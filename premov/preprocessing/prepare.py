"""The steps that learn nothing: choosing channels, filtering, resampling and cutting trials."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from premov.config.settings import Recipe, Target
from premov.errors import NoTargets, PremovError
from premov.limits import MAX_VALUES, require_within
from premov.memory import require_memory
from premov.notes import Note, listing
from premov.preprocessing.between_trials import with_rest
from premov.preprocessing.caps import for_cap, placed
from premov.preprocessing.inputs import Inputs, choose_inputs, read_channels
from premov.preprocessing.kernels import IDENTITY, design_filters
from premov.preprocessing.late_faults import as_at_first
from premov.preprocessing.quality.bridging import bridge, touched_rows
from premov.preprocessing.quality.gains import gain_notes
from premov.preprocessing.rates import input_rate, rate_notes, resampled
from premov.preprocessing.signals import FilteredRecording, Layout, PreparedTrial, Signals
from premov.preprocessing.stages import RECOVERY_S, Fir, Resample
from premov.preprocessing.targets import derive, target_filter, target_names
from premov.preprocessing.variation import extremes
from premov.recording import Recording, Trial


class RecordingFilter:
    """Runs a recipe's resampling and filters, which are the decoder's own stages."""

    def __init__(self, recipe: Recipe, layout: Layout, causal_too: bool = False) -> None:
        self.filters = design_filters(recipe, layout.raw_sfreq)
        self.resample = Resample(self.filters.resample)
        self.band = Fir(self.filters.band, len(layout.eeg + layout.eog))
        self.keep_broad = recipe.ica != "none" or recipe.eog_regression
        self.twin = None
        if causal_too and not recipe.causal:
            self.twin = RecordingFilter(causal_twin(recipe), layout)

    def __call__(
        self, recording: Recording, eeg: np.ndarray, start_s: float
    ) -> tuple[FilteredRecording, np.ndarray]:
        """``eeg`` [channels, samples] is all or part of the recording, from ``start_s`` on.

        The second result is that EEG when it has only been resampled.
        """
        n_values = eeg.size * self.filters.sfreq / self.filters.raw_sfreq
        cause = f"At preprocess.sfreq={self.filters.sfreq:g}, {recording.name}"
        require_within(n_values, MAX_VALUES, f"{cause} has", "values", "Lower that rate.")
        require_memory(16 * n_values, cause, "Lower that rate.")  # in parts and joined, twice
        x = torch.from_numpy(eeg)
        band, broad = self.filter(x)
        causal = self.twin.filter(x)[0] if self.twin else band[:, :0]
        identity = recording.subject, recording.run, recording.name, start_s
        kept = broad if self.keep_broad else band[:, :0]
        return FilteredRecording(*identity, band, kept, causal), broad

    def filter(self, x: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
        # A few channels at a time stay in the processor's cache.
        band, broad = [], []
        for part in map(self.resample, x.split(1 + 2**18 // x.shape[1])):
            band.append(self.band(part).float())
            broad.append(part.float())
        return torch.cat(band).numpy(), torch.cat(broad).numpy()


def filters_by_rate(
    recordings: Sequence[Recording], recipe: Recipe, layout: Layout, causal_too: bool = False
) -> dict[float, RecordingFilter]:
    """Each goes straight to the decoder's output rate, so that no run is filtered twice."""
    filters = {layout.raw_sfreq: RecordingFilter(recipe, layout, causal_too)}
    recipe = replace(recipe, sfreq=filters[layout.raw_sfreq].filters.sfreq)
    for rate in {recording.sfreq for recording in recordings} - filters.keys():
        filters[rate] = RecordingFilter(recipe, replace(layout, raw_sfreq=rate), causal_too)
    return filters


def causal_twin(recipe: Recipe) -> Recipe:
    """The recipe with the filters of ``preprocess=causal``.

    It keeps what lies below the band. A sharp causal edge would delay and bend slow waves, and
    the score would then fall although the EEG does lead the hand.
    """
    band_hz = (None, recipe.band_hz[1])
    return replace(recipe, causal=True, band_hz=band_hz, band_filter="butterworth", band_order=2)


def describe(
    recordings: Sequence[Recording], recipe: Recipe, trusted: bool
) -> tuple[Layout, Inputs, list[Note]]:
    """The channels and the rate of one subject's decoder, their bad stretches, and notes."""
    raw_sfreq = input_rate(recordings, recipe)
    inputs = choose_inputs(recordings, recipe, trusted)
    notes = inputs.notes + [Note("warning", r.name, text) for r in recordings for text in r.notes]
    notes += [
        Note("trial", f"{r.name} trial {trial.number}", trial.rejected)
        for r in recordings
        for trial in r.trials
        if trial.rejected
    ]
    notes += rate_notes(recordings, raw_sfreq, recipe) + gain_notes(recordings, inputs.eeg)
    rename = tuple(dict(pair for recording in recordings for pair in recording.rename).items())
    return (
        Layout(inputs.eeg, inputs.eog, raw_sfreq, (), (), inputs.eog_inputs, rename),
        inputs,
        notes,
    )


def prepare(
    recordings: Sequence[Recording],
    recipe: Recipe,
    target: Target,
    audit: bool = False,
    trusted: bool = False,
    *,
    include_rest: bool = False,
    keep_raw: bool = False,
    by_first_minute: bool = False,
) -> Signals:
    """One subject's trials for regression. Samples with no valid target are masked and counted."""
    recordings = [placed(recording) for recording in recordings]
    recipe = for_cap(recipe, recordings[0].raw.ch_names)
    recordings, late = (
        as_at_first(recordings, recipe, trusted) if by_first_minute else (recordings, [])
    )
    layout, inputs, notes = describe(recordings, recipe, trusted)
    notes += late
    names, units = _shared_targets(recordings, target)
    filters = filters_by_rate(recordings, recipe, layout, causal_too=audit)
    trials, n_masked, n_bridged = [], 0, 0
    for recording in recordings:
        eeg = read_channels(recording, layout.eeg + layout.eog)
        stretches = inputs.stretches[recording]
        filter_recording = filters[recording.sfreq]
        sfreq = filter_recording.filters.sfreq
        raw = resampled(eeg, recording.sfreq, layout.raw_sfreq, True) if keep_raw else eeg[:, :0]
        raw = raw.astype(np.float32)
        bridge(eeg, layout.eeg + layout.eog, stretches, recording.sfreq)
        stretches = inputs.harmful[recording]
        filtered, broad = filter_recording(recording, eeg, recording.start_s)
        del eeg  # the largest array, which would stay until the next one has been read
        bridged = touched_rows(stretches, broad.shape[1], sfreq, RECOVERY_S)
        filtered = replace(filtered, raw=raw, bridged=bridged if stretches else bridged[:0])
        for prepared in _cut_trials(recording, filtered, recipe, target, sfreq, include_rest):
            is_bridged = filtered.bridged[prepared.start : prepared.stop]
            prepared.targets[np.flatnonzero(is_bridged)] = np.nan
            masked = int(np.isnan(prepared.targets[:, 0]).sum())
            if np.isfinite(prepared.targets[prepared.in_trial, 0]).sum() < 2:
                item = f"{recording.name} trial {prepared.number}"
                lacks = "sound EEG with a target" if is_bridged.any() else "valid target"
                notes.append(Note("trial", item, f"it has no {lacks} within the recording"))
            else:
                rows = slice(prepared.start, prepared.stop)
                found = extremes(broad[:, rows], filtered.band[:, rows], ~bridged[rows], sfreq)
                trials.append(replace(prepared, extremes=found))
                n_bridged += int(is_bridged.sum())
                n_masked += masked - int(is_bridged.sum())
    if not trials and (bad := inputs.named_stretches()):
        name, longest = max(bad, key=lambda named: named[1].stop_s - named[1].start_s)
        raise PremovError(
            f"No trial of subject {recordings[0].subject} has both sound EEG and a valid target. "
            f"In {name}, the EEG of {listing(longest.channels, 5)} is {longest.reason}. Run "
            "premov inspect on it, and add any broken channel to preprocess.exclude."
        )
    if not trials:
        raise PremovError(
            f"No trial of subject {recordings[0].subject} has a valid target. "
            f"Run premov inspect on {recordings[0].name} to see its targets and events."
        )
    total = sum(len(trial.targets) for trial in trials)
    if n_bridged:
        notes.append(Note("samples", f"{n_bridged} of {total}", "not EEG, or just after that"))
    if n_masked:
        notes.append(Note("samples", f"{n_masked} of {total}", "no valid target"))
    if any(recording.trials for recording in recordings):
        reason = "it has no trials, so it was cut into blocks, which the audit does not judge"
        notes += [Note("warning", r.name, reason) for r in recordings if not r.trials]
    return Signals(
        replace(layout, targets=names, units=units),
        tuple(trials),
        has_trials=all(recording.trials for recording in recordings),
        simulated=any(recording.simulated for recording in recordings),
        notes=tuple(notes),
        bad_stretches=inputs.named_stretches(),
        include_rest=include_rest,
        cues=all(recording.targets and recording.targets.steps for recording in recordings),
    )


def _shared_targets(
    recordings: Sequence[Recording], target: Target
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    found = []
    for recording in recordings:
        if recording.targets is None:
            raise NoTargets(recording.name)
        if recording.targets.steps and target != "position":
            raise PremovError(f"Cues have no {target}. Leave out target={target}, or data.cues.")
        if target.endswith("speed") and len(set(recording.targets.units)) > 1:
            raise PremovError(
                f"The targets of {recording.name} have different units, so they have no speed. "
                "Set data.targets to the axes of one position."
            )
        found.append(target_names(recording.targets, target))
        if found[-1] != found[0]:
            raise PremovError(
                f"{recording.name} has the targets and units {found[-1]}, but "
                f"{recordings[0].name} has {found[0]}. Save them alike."
            )
    return found[0]


def _cut_trials(
    recording: Recording,
    filtered: FilteredRecording,
    recipe: Recipe,
    target: Target,
    sfreq: float,
    include_rest: bool,
) -> Iterator[PreparedTrial]:
    assert recording.targets is not None
    steps = recording.targets.steps
    kernel = IDENTITY if steps else target_filter(recipe, recording.sfreq, sfreq)
    is_block = not recording.trials
    trials = sorted(recording.trials or _blocks(recording), key=lambda trial: trial.start_s)
    trials = [trial for trial in trials if not trial.rejected]

    def edges(spans: Sequence[Trial], rate: float) -> np.ndarray:
        edges_s = np.reshape([(t.start_s, t.stop_s) for t in spans], (-1, 2)) - recording.start_s
        return np.asarray(np.ceil(edges_s * rate - 1e-6).clip(0).astype(int))

    spans = with_rest(recording, trials) if include_rest or steps else trials
    own_rows, rows = (
        edges(part, sfreq).clip(0, filtered.band.shape[1]) for part in (trials, spans)
    )
    samples = edges(spans, recording.sfreq)
    for i, trial in enumerate(trials):
        if i and own_rows[i, 0] < own_rows[i - 1, 1]:
            raise PremovError(
                f"Trials {trials[i - 1].number} and {trial.number} of {recording.name} overlap, "
                "so a split could not keep them apart. Shorten the trials."
            )
        # The filter stops at the neighbouring trials: one of them may be a test trial.
        first = max(samples[i, 0] - kernel.delay - 2, samples[i - 1, 1] if i else 0)
        last = samples[i, 1] + kernel.delay + 2
        last = min(last, samples[i + 1, 0]) if i + 1 < len(trials) else last
        at = np.arange(*rows[i]) * recording.sfreq / sfreq - first
        at = np.floor(at + 1e-6).clip(0) if steps else at
        values = derive(
            recording.targets.values[:, first:last], recording.sfreq, at, kernel, target
        )
        start, stop = map(int, rows[i])
        margins = int(own_rows[i, 0]) - start, stop - int(own_rows[i, 1])
        yield PreparedTrial(
            filtered, trial.number, trial.block, start, stop, values, trial.label, is_block, margins
        )


def _blocks(recording: Recording) -> list[Trial]:
    """At least ten blocks of at most 30 s, each followed by a gap of a quarter of it, up to 2 s."""
    duration_s = recording.duration_s
    n_blocks = max(10, int(np.ceil(duration_s / 30)))
    period_s = duration_s / n_blocks
    starts_s = recording.start_s + period_s * np.arange(n_blocks)
    length_s = period_s - min(period_s / 4, 2)
    return [Trial(i + 1, start, start + length_s) for i, start in enumerate(starts_s)]
