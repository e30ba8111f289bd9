"""The steps that need no fitting: choose channels, resample, band-pass and cut trials."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from premov.checks.policy import Policy
from premov.config.settings import Recipe, Target
from premov.errors import NoTargets, PremovError, PreprocessError
from premov.limits import MAX_VALUES, require_memory, require_within
from premov.notes import Code, Note, listing
from premov.preprocessing.bridging import bridge, touched_rows
from premov.preprocessing.inputs import (
    Inputs,
    choose_inputs,
    keep_first_minute_channels,
    read_channels,
)
from premov.preprocessing.kernels import IDENTITY, design_filters
from premov.preprocessing.montage import recipe_for_montage, with_positions
from premov.preprocessing.rates import input_rate, rate_notes, resampled
from premov.preprocessing.screening import gain_notes
from premov.preprocessing.signals import FilteredRecording, Layout, PreparedTrial, Signals
from premov.preprocessing.stages import RECOVERY_S, Fir, Resample
from premov.preprocessing.targets import derive, target_filter, target_names
from premov.preprocessing.variation import extremes
from premov.recording import Recording, Trial


def with_rest(recording: Recording, trials: Sequence[Trial]) -> list[Trial]:
    """Extend each of the sorted ``trials`` to the middle of the rest on either side of it.

    A rejected trial keeps its own part of the time, since its movement is not rest.
    """
    first_s = recording.start_s
    last_s = first_s + recording.raw.n_times / recording.sfreq
    all_trials = [*trials, *(trial for trial in recording.trials if trial.rejected)]
    starts_s, stops_s = np.reshape([(t.start_s, t.stop_s) for t in all_trials], (-1, 2)).T
    extended = []
    for trial in trials:
        before_s, after_s = stops_s[starts_s < trial.start_s], starts_s[starts_s > trial.start_s]
        start_s = (trial.start_s + np.nanmax([first_s, *before_s])) / 2
        stop_s = (trial.stop_s + after_s.min()) / 2 if len(after_s) else last_s
        start_s = start_s if len(before_s) else first_s
        extended.append(
            replace(trial, start_s=min(start_s, trial.start_s), stop_s=max(stop_s, trial.stop_s))
        )
    return extended


class RecordingFilter:
    """A recipe's resampling and filters, run through the same stages as in the decoder."""

    def __init__(self, recipe: Recipe, layout: Layout, causal_too: bool = False) -> None:
        self.filters = design_filters(recipe, layout.raw_sfreq)
        self.resample = Resample(self.filters.resample)
        self.band = Fir(self.filters.band, len(layout.eeg + layout.eog))
        self.keep_broad = recipe.ica != "none" or recipe.eog_regression
        self.causal_filter = None
        if causal_too and not recipe.causal:
            self.causal_filter = RecordingFilter(causal_version(recipe), layout)

    def __call__(
        self, recording: Recording, eeg: np.ndarray, start_s: float
    ) -> tuple[FilteredRecording, np.ndarray]:
        """Filter ``eeg`` [channels, samples], all or part of the recording from ``start_s`` on.

        Returns the filtered recording, and the broadband EEG, which has only been resampled.
        """
        n_values = eeg.size * self.filters.sfreq / self.filters.raw_sfreq
        cause = f"At preprocess.sfreq={self.filters.sfreq:g}, {recording.name}"
        require_within(n_values, MAX_VALUES, f"{cause} has", "values", "Lower that rate.")
        require_memory(16 * n_values, cause, "Lower that rate.")  # two signals, each held twice
        x = torch.from_numpy(eeg)
        band, broad = self.filter(x)
        causal = self.causal_filter.filter(x)[0] if self.causal_filter else band[:, :0]
        identity = recording.subject, recording.run, recording.name, start_s
        kept = broad if self.keep_broad else band[:, :0]
        return FilteredRecording(*identity, band, kept, causal), broad

    def filter(self, x: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
        # Filter a few channels at a time, so that they fit in the CPU cache.
        band, broad = [], []
        for part in map(self.resample, x.split(1 + 2**18 // x.shape[1])):
            band.append(self.band(part).float())
            broad.append(part.float())
        return torch.cat(band).numpy(), torch.cat(broad).numpy()


def filters_by_rate(
    recordings: Sequence[Recording], recipe: Recipe, layout: Layout, causal_too: bool = False
) -> dict[float, RecordingFilter]:
    """Build a filter for each sampling rate. All resample straight to the decoder's output rate."""
    filters = {layout.raw_sfreq: RecordingFilter(recipe, layout, causal_too)}
    recipe = replace(recipe, sfreq=filters[layout.raw_sfreq].filters.sfreq)
    for rate in {recording.sfreq for recording in recordings} - filters.keys():
        filters[rate] = RecordingFilter(recipe, replace(layout, raw_sfreq=rate), causal_too)
    return filters


def causal_version(recipe: Recipe) -> Recipe:
    """Return the recipe with the filters of ``preprocess=causal``.

    The band's lower edge is dropped. A sharp causal high-pass would delay and distort slow waves,
    and the score would then fall although the EEG does lead the hand.
    """
    band_hz = (None, recipe.band_hz[1])
    return replace(recipe, causal=True, band_hz=band_hz, band_filter="butterworth", band_order=2)


def choose_layout(
    recordings: Sequence[Recording], recipe: Recipe, trusted: bool
) -> tuple[Layout, Inputs, list[Note]]:
    """Choose one subject's channels and sampling rate, and collect the bad stretches and notes."""
    raw_sfreq = input_rate(recordings, recipe)
    inputs = choose_inputs(recordings, recipe, trusted)
    notes = inputs.notes + [note for r in recordings for note in r.coded_notes(recipe.checks)]
    notes += [
        Code.TRIAL_DROPPED.note(recording=r.name, trial=trial.number, cause=trial.rejected)
        for r in recordings
        for trial in r.trials
        if trial.rejected
    ]
    notes += rate_notes(recordings, raw_sfreq, recipe)
    notes += gain_notes(recordings, inputs.eeg, Policy(checks=recipe.checks))
    rename = tuple(dict(pair for recording in recordings for pair in recording.rename).items())
    layout = Layout(inputs.eeg, inputs.eog, raw_sfreq, (), (), inputs.eog_inputs, rename)
    return replace(layout, has_features=recipe.inputs == "features"), inputs, notes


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
    """Prepare one subject's trials for regression, masking the samples with no valid target."""
    recordings = [with_positions(recording) for recording in recordings]
    recipe = recipe_for_montage(recipe, recordings[0].raw.ch_names)
    interpolation_notes: list[Note] = []
    if by_first_minute:
        recordings, interpolation_notes = keep_first_minute_channels(recordings, recipe, trusted)
    layout, inputs, notes = choose_layout(recordings, recipe, trusted)
    notes += interpolation_notes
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
        del eeg  # free the largest array before the next recording is read
        bridged = touched_rows(stretches, broad.shape[1], sfreq, RECOVERY_S)
        filtered = replace(filtered, raw=raw, bridged=bridged if stretches else bridged[:0])
        for prepared in _cut_trials(recording, filtered, recipe, target, sfreq, include_rest):
            is_bridged = filtered.bridged[prepared.start : prepared.stop]
            prepared.targets[np.flatnonzero(is_bridged)] = np.nan
            masked = int(np.isnan(prepared.targets[:, 0]).sum())
            if np.isfinite(prepared.targets[prepared.in_trial, 0]).sum() < 2:
                lacks = "sound EEG with a target" if is_bridged.any() else "valid target"
                cause = f"it has no {lacks} within the recording"
                notes.append(
                    Code.TRIAL_DROPPED.note(
                        recording=recording.name, trial=prepared.number, cause=cause
                    )
                )
            else:
                rows = slice(prepared.start, prepared.stop)
                trial_extremes = extremes(
                    broad[:, rows], filtered.band[:, rows], ~bridged[rows], sfreq
                )
                trials.append(replace(prepared, extremes=trial_extremes))
                n_bridged += int(is_bridged.sum())
                n_masked += masked - int(is_bridged.sum())

    if not trials and (bad := inputs.stretches_by_name()):
        name, longest = max(bad, key=lambda named: named[1].stop_s - named[1].start_s)
        raise PreprocessError(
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
        notes.append(Code.SAMPLES_NOT_EEG.note(count=n_bridged, total=total))
    if n_masked:
        notes.append(Code.SAMPLES_WITHOUT_TARGET.note(count=n_masked, total=total))
    if any(recording.trials for recording in recordings):
        notes += [Code.NO_TRIALS.note(recording=r.name) for r in recordings if not r.trials]
    return Signals(
        replace(layout, targets=names, units=units),
        tuple(trials),
        has_trials=all(recording.trials for recording in recordings),
        simulated=any(recording.simulated for recording in recordings),
        notes=tuple(notes),
        bad_stretches=inputs.stretches_by_name(),
        include_rest=include_rest,
        cues=all(recording.targets and recording.targets.steps for recording in recordings),
    )


def _shared_targets(
    recordings: Sequence[Recording], target: Target
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the names and units of the targets, which must agree between the recordings."""
    schemas = []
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
        schemas.append(target_names(recording.targets, target))
        if schemas[-1] != schemas[0]:
            raise PremovError(
                f"{recording.name} has the targets and units {schemas[-1]}, but "
                f"{recordings[0].name} has {schemas[0]}. Save them alike."
            )
    return schemas[0]


def _cut_trials(
    recording: Recording,
    filtered: FilteredRecording,
    recipe: Recipe,
    target: Target,
    sfreq: float,
    include_rest: bool,
) -> Iterator[PreparedTrial]:
    """Yield the recording's trials, each with its targets at the decoder's rate ``sfreq``."""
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
    trial_rows = edges(trials, sfreq).clip(0, filtered.band.shape[1])
    rows = edges(spans, sfreq).clip(0, filtered.band.shape[1])
    samples = edges(spans, recording.sfreq)
    for i, trial in enumerate(trials):
        if i and trial_rows[i, 0] < trial_rows[i - 1, 1]:
            raise PremovError(
                f"Trials {trials[i - 1].number} and {trial.number} of {recording.name} overlap, "
                "so a split could not keep them apart. Shorten the trials."
            )
        # The filter stops at the neighbouring trials: one of them may be a test trial.
        first = max(samples[i, 0] - kernel.delay - 2, samples[i - 1, 1] if i else 0)
        last = samples[i, 1] + kernel.delay + 2
        last = min(last, samples[i + 1, 0]) if i + 1 < len(trials) else last
        positions = np.arange(*rows[i]) * recording.sfreq / sfreq - first
        positions = np.floor(positions + 1e-6).clip(0) if steps else positions
        values = derive(
            recording.targets.values[:, first:last], recording.sfreq, positions, kernel, target
        )
        start, stop = map(int, rows[i])
        margins = int(trial_rows[i, 0]) - start, stop - int(trial_rows[i, 1])
        yield PreparedTrial(
            filtered, trial.number, trial.block, start, stop, values, trial.label, is_block, margins
        )


def _blocks(recording: Recording) -> list[Trial]:
    """Cut a recording without trials into at least ten blocks of at most 30 s.

    The last quarter of each block, up to 2 s, is left out as a gap.
    """
    duration_s = recording.duration_s
    n_blocks = max(10, int(np.ceil(duration_s / 30)))
    period_s = duration_s / n_blocks
    starts_s = recording.start_s + period_s * np.arange(n_blocks)
    length_s = period_s - min(period_s / 4, 2)
    return [Trial(i + 1, start, start + length_s) for i, start in enumerate(starts_s)]
