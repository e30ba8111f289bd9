"""What a run tells its user beside the scores.

Code reads a note's ``code`` and ``fields``. The sentences below are only displayed, so any of
them can be reworded. A code's name and its fields are stored in ``notes.csv``, and must stay.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, unique
from typing import Any, Literal, cast

Kind = Literal["trial", "component", "channel", "samples", "warning", "choice"]
Field = str | int | float


@unique
class Code(Enum):
    """Each value is the note's kind, a template for its item, and a template for its reason."""

    # Recordings and channels
    RECORDING = "warning", "{recording}", "{text}"
    # What followed from a check's finding. Each also has the field ``check``, its rule's name.
    DATA_REPAIRED = "warning", "{recording}", "{evidence}, so {effect}"
    DATA_LEFT_OUT = "samples", "{recording}", "{evidence}, so {effect}"
    DATA_SUSPECT = "warning", "{recording}", "{evidence}; {effect}"
    TARGET_GAPS_BRIDGED = (
        "warning",
        "{recording}",
        "{count} gaps of up to {max_gap_s:g} s in the targets are bridged",
    )
    TARGET_GAPS_MASKED = (
        "warning",
        "{recording}",
        "{count} gaps in the targets, {seconds:.1f} s in all, are masked; the first is at "
        "{first_s:.2f} s",
    )
    NO_TRIALS = (
        "warning",
        "{recording}",
        "it has no trials, so it was cut into blocks, which the audit does not treat as trials",
    )
    RESAMPLED_RUN = (
        "warning",
        "{run}",
        "it is resampled from {sfreq:g} Hz, as other runs are at {usual_sfreq:g} Hz",
    )
    UPSAMPLED = (
        "warning",
        "{run}",
        "it was recorded at {raw_sfreq:g} Hz, so it holds no rhythm above {nyquist_hz:g} Hz, "
        "although it is resampled to {sfreq:g} Hz",
    )
    GAIN_MISMATCH = (
        "warning",
        "{run}",
        "its EEG is {factor:.3g} times {direction} than that of {other_run}, at low and high "
        "frequencies alike. One of them probably has a wrong gain or unit, and no decoder fits "
        "both. Export that one again, or leave it out",
    )
    IMPLAUSIBLE_UNIT = (
        "warning",
        "EEG unit",
        "the inputs vary by {volts:.2g} V, and EEG by about 1e-05 V. The decoder will take this "
        "same scale, and not volts. If they are EEG, their unit is wrong. {remedy}",
    )
    BAD_STRETCH = "warning", "{recording}", "{description}, which is left out"
    CHANNEL_DROPPED = "channel", "{channel}", "{cause}"
    CHANNEL_NOT_POOLED = "channel", "{channel}", "too few subjects have it"
    DOUBTFUL_NAMED_CHANNEL = (
        "warning",
        "{channel}",
        "it is {cause}, and is an input as preprocess.channels names it",
    )
    DOUBTFUL_TYPED_CHANNEL = (
        "warning",
        "{channel}",
        "it is {cause}, and is an input as its type is EEG. If it is a sensor, the score says "
        "nothing about the brain: add it to preprocess.exclude",
    )
    MIXED_INPUT_TYPES = (
        "warning",
        "The inputs",
        "they are of several types: {types}. If one of them measures the movement itself, add it "
        "to data.targets or preprocess.exclude",
    )
    CHANNELS_RENAMED = "warning", "{run}", "{description}"
    CHANNELS_INTERPOLATED = (
        "warning",
        "{channels}",
        "missing or bad, and interpolated from {sources}",
    )
    CHANNEL_FAILS_LATER = (
        "warning",
        "{channels}",
        "missing or bad, and interpolated where it fails in {recording}. The decoder still "
        "needs it",
    )
    COPY_DROPPED = (
        "warning",
        "{run}",
        "{seconds:.0f} s of it are a copy of {source}, and are left out",
    )
    COPY_WITH_OTHER_TARGETS = (
        "warning",
        "{run}",
        "it holds the same EEG as {source}, but with other targets. So one of the two has the "
        "wrong EEG, the wrong targets or the wrong clock: correct it, or leave it out",
    )
    COPY_BETWEEN_SUBJECTS = (
        "warning",
        "{recording}",
        "it holds the same EEG as {source} of subject {subject}. Remove the copy that is filed "
        "under the wrong subject",
    )

    # Trials, samples and artefacts
    TRIAL_DROPPED = "trial", "{recording} trial {trial}", "{cause}"
    UNKNOWN_CLASS = "trial", "class {label}", "the decoder was not trained on this class"
    SAMPLES_NOT_EEG = "samples", "{count} of {total}", "not EEG, or just after that"
    SAMPLES_WITHOUT_TARGET = "samples", "{count} of {total}", "no valid target"
    EPOCH_SPAN = "choice", "epoch", "{start_s:.3f} to {stop_s:.3f} s"
    NO_ORTHOGONAL_CLASSES = (
        "warning",
        "",
        "no two classes are orthogonal directions, so a single multiclass problem is used",
    )
    ICA_COMPONENT = "component", "ICA {component}", "{cause}"
    EOG_REGRESSION_SKIPPED = "warning", "EOG regression", "skipped: there is no EOG channel"
    ICA_SKIPPED = "warning", "ICA eye removal", "skipped: no EOG or frontal channel"

    # Splits and pools
    SAMPLES_NEAR_HELD_OUT = "choice", "training samples too near a held-out trial", "{share:.0%}"
    HELD_OUT_READS_TRAINING = (
        "warning",
        "The training trials",
        "there are too few trials to keep them a whole window from the {split} trials. No training "
        "window reads a {split} trial, but {split} windows read training EEG",
    )
    TRAINING_READS_VALIDATION = (
        "warning",
        "The training trials",
        "there are too few trials to keep their windows out of the validation trials, so the "
        "validation scores are optimistic",
    )
    POOL_MEAN_CLEANING = (
        "warning",
        "",
        "Cleaning and scaling were fitted to each subject's own EEG. The stored decoder has their "
        "mean, so it may do worse on a new subject than these scores say. premov adapt fits them "
        "to a new subject.",
    )
    POOL_FIRST_MINUTE = (
        "warning",
        "",
        "Each test subject's cleaning was fitted to their first minute, which was not scored.",
    )
    POOL_OF_TWO = (
        "warning",
        "",
        "With two subjects, a model is validated on its own training subject. Add a third.",
    )
    POOL_ORIGINS_DIFFER = (
        "warning",
        "{target}",
        "the subjects' means lie {distance:.3g} {unit} apart, which one decoder cannot follow. "
        "Give their trackers one origin, or decode target=velocity",
    )

    # Models
    SEARCH_TRIALS_FAILED = (
        "warning",
        "The study {study}",
        "{count} of its {total} trials failed, so the best is only that of the others. The first, "
        "with {values}: {error}",
    )
    SEARCH_TIED = (
        "warning",
        "The study {study}",
        "other values of {keys} gave the very same validation predictions, so none of them is best",
    )
    BAND_FILTERED_OUT = (
        "warning",
        "{model}",
        "it reads {bands} Hz, and is given only {low_hz:g}-{high_hz:g} Hz. Widen "
        "preprocess.band_hz, or choose another model",
    )
    BAND_EMPTY = (
        "warning",
        "{model}",
        "it reads {low_hz:g}-{high_hz:g} Hz, and a filter seems to have removed part of that from "
        'the EEG. Use preprocess=heger or "preprocess.band_hz=[null,null]", or narrow '
        "model.edges_hz",
    )
    BAND_ABOVE_NYQUIST = (
        "warning",
        "{model}",
        "{low_hz:g}-{high_hz:g} Hz is left out, as inputs at {sfreq:g} Hz cannot hold it",
    )
    ALIGNMENT_HURTS = (
        "warning",
        "{model}",
        "it scores lower on aligned EEG, where whitening makes noise as large as the signal. Set "
        "preprocess.align=none",
    )
    BRAINDECODE_WARNING = "warning", "{model}", "{text}"
    RIDGE_ALPHA = "choice", "ridge strength for {target}", "{alpha:.3g}"
    PLS_COMPONENTS = "choice", "PLS components", "{n_components}"
    REGRESSOR_WARNING = "warning", "{model}", "scikit-learn warned: {text}"
    WINDOWS_SUBSAMPLED = (
        "warning",
        "The regressor saw only some of the windows",
        "to bound its memory, it was fitted on {count} evenly spaced windows of the {total}. "
        "model=ridge and model=pls use them all",
    )
    LAG_BASIS = (
        "choice",
        "large window",
        "its {n_lags} lags are combined into {n_shapes} temporal basis functions",
    )
    LAG_BASIS_TRUNCATED = (
        "warning",
        "The window is too large to fit whole",
        "it loses its highest frequencies. Lower window.lag_ms, or choose fewer channels",
    )
    CSP_CLASSES = "choice", "CSP classes for {target}", "{rule}"
    BRANCH_WEIGHTS = "choice", "weight of each branch for {target}", "{weights}"

    # Training
    AUGMENTATION = "choice", "augmentation", "{transforms}"
    WHITENED = "choice", "whitening", "ZCA with shrinkage, in front of the network"
    NOT_WHITENED = (
        "warning",
        "trainer.whiten",
        "it does nothing to a LightningModule, to a model with spatial filters of its own, or to "
        "a source that was trained without it",
    )
    REFIT_START = "choice", "the refit began with", "{start} weights"
    FROZEN_LAYERS = "choice", "frozen layers", "{layers}"
    FIXED_EPOCHS = "choice", "epochs, of which the last was kept", "{n_epochs}"
    OWN_HOOKS = "choice", "the model's own hooks", "{hooks}"
    HOOKS_NOT_CALLED = (
        "warning",
        "{hooks}",
        "not called, since premov tests the whole decoder, through the model's forward",
    )
    EVAL_MODE = (
        "warning",
        "{layers}",
        "built in eval mode, and trained in it: no dropout, and batch norm's statistics stay "
        "fixed. If that is not meant, call .train() on them in __init__",
    )
    KEY_OVERRULED = "warning", "{key}", "it does nothing, since {other} is set"
    SCHEDULE_LENGTH = (
        "warning",
        "The scheduler",
        "it is sized for {length} {unit}, and the fit has at most {n_steps}. Check its keys. "
        "+scheduler.interval=step or epoch says which it counts",
    )
    GPU_UNUSABLE = "warning", "trainer.accelerator", "{cause}, so the CPU was used"
    TRAINING_CUT_SHORT = (
        "warning",
        "trainer.{key}",
        "it can cut training short, so these scores may understate the model",
    )
    DIVERGED_BRIEFLY = (
        "warning",
        "Training",
        "it diverged for a time, so a lower trainer.lr may score better",
    )

    # Devices
    NO_DETECTOR = (
        "warning",
        "No rest detector",
        "the training or validation data hold too little {lacking} to learn from. The output has "
        "limits and holds on bad EEG, but is never kept still, and `moving` is true whenever "
        "`valid` is. Record rest between the movements",
    )
    POOR_DETECTOR = (
        "warning",
        "The rest detector is poor",
        "on the validation trials it often mistook rest for movement, or missed the movement. "
        "Do not drive a device with it",
    )
    NO_RESTING_PLACE = (
        "warning",
        "No rest position",
        "the hand has no consistent rest position, so at rest the output is held",
    )
    LIMITS_EXCLUDE_REST = (
        "warning",
        "device.low and device.high",
        "they exclude the rest position, so the output rests at the nearest limit",
    )
    LIMITS_EXCLUDE_TRIALS = (
        "warning",
        "The limits",
        "they leave out {count} of the {total} training trials, which go far beyond the others. "
        "If the tracker slipped, correct those trials, since the model learns from them",
    )
    OUTPUT_SMOOTHING = "choice", "smoothing of the output", "{seconds:g} s"
    DETECTOR_SMOOTHING = "choice", "smoothing of the detector", "{seconds:g} s"
    DETECTOR_NEEDS_ONSET = "choice", "detection requires onset-related EEG", "{answer}"
    LONGEST_MOVEMENT = "choice", "longest movement", "{seconds:g} s"

    # Scores
    CONSTANT_TARGET = (
        "warning",
        "{target}",
        "the target is constant in the test trials, so r is NaN",
    )
    CONSTANT_OUTPUT = "warning", "{target}", "the decoder's output is constant, so r is NaN"
    CLASS_UNTESTED = (
        "warning",
        "{label}",
        "no test trial has this class; use split=kfold or split.shuffle=true",
    )
    TIME_COURSE_SKIPPED = (
        "warning",
        "The accuracy over time",
        "skipped: it needs model=csp_lda and two classes",
    )
    BLOCK_SPLIT_SKIPPED = (
        "warning",
        "The split by block",
        "skipped: it needs every class in several blocks or runs",
    )

    # Stored decoders
    TRAINED_ON_TEST = (
        "warning",
        "Not held out",
        "The decoder was trained on {count} of these {total} trials, so its score and its verdict "
        "are optimistic. Score it on recordings that it has not seen.",
    )
    HELD_OUT_ONLY = "choice", "split", "only {count} held-out trials of {total} were scored"
    MOSTLY_INVALID = "warning", "{recording}", "{share:.0%} of it is not valid: {cause}"
    INVERTED_POLARITY = (
        "warning",
        "It moves against the hand",
        "the model's r is {r:.2f}, and would be {inverted_r:.2f} with the EEG inverted. "
        "Check the amplifier's polarity, the order of the channels, and the tracker's axes",
    )
    TRAINING_TRIALS_UNKNOWN = (
        "warning",
        "The decoder",
        "It does not record its training trials. Make sure that these are others.",
    )
    PREPROCESSING_UNKNOWN = (
        "warning",
        "The decoder",
        "It does not record how its targets were filtered, so this dataset's recipe was used. "
        "Give its run folder instead.",
    )
    NO_ALIGNMENT = (
        "warning",
        "",
        "This decoder has no subject-specific alignment. Run premov adapt on it, which needs no "
        "labels.",
    )
    DECODER_SIMULATED = "warning", "The decoder", "It was trained on simulated data."
    SOURCE_SIMULATED = "warning", "The source", "it was trained on simulated data"
    SOURCE_SAW_VALIDATION = (
        "warning",
        "The source",
        "it was trained on some of the validation trials, so their scores are optimistic",
    )
    PRETRAINED_ONLY = (
        "warning",
        "",
        "This decoder was pretrained without targets, so its output means nothing yet. Fine-tune "
        "it with premov.adapt, on recordings that have targets. premov.save_decoder stores it.",
    )
    NEW_OUTPUT_LAYER = "choice", "weights that were not pretrained", "{weights}"
    PRETRAINING_STEP_RUNS = (
        "warning",
        "The source",
        "it is fine-tuned by its own training_step, which was pretrained without targets. That "
        "step must use y wherever it is not NaN, or the decoder learns no targets",
    )
    SOURCE_KEPT = "warning", "The source for {subject}", "it was kept unchanged: {cause}"
    ADAPTED_WITHOUT_TARGETS = (
        "warning",
        "",
        "The recordings have no targets, so the source's model was left as it is. Only its "
        "scaling was fitted, to the first {seconds:.0f} s, and nothing was scored. Set "
        "data.targets or data.cues to fit and score it.",
    )

    def __str__(self) -> str:
        return self.name.lower()

    def note(self, **fields: Field) -> "Note":
        """Make the note of this code, with a value for each field of its templates."""
        kind, item, reason = self.value
        return Note(cast(Kind, kind), item.format(**fields), reason.format(**fields), self, fields)


@dataclass(frozen=True)
class Note:
    """An excluded trial, component, channel or span; a warning; or a choice that a fit made.

    premov makes each by `Code.note`. One from a user's own `Model` needs no code.
    """

    kind: Kind
    item: str
    reason: str
    code: Code | None = None
    fields: Mapping[str, Field] = field(default_factory=dict, compare=False)

    def __str__(self) -> str:
        return f"{self.item}: {self.reason}" if self.item else self.reason

    def to_row(self) -> dict[str, str]:
        """Return the columns of ``notes.csv``, with the fields as JSON."""
        fields = json.dumps(self.fields, ensure_ascii=False, default=lambda scalar: scalar.item())
        row = {"kind": self.kind, "item": self.item, "reason": self.reason}
        return row | {"code": str(self.code or ""), "fields": fields}

    @classmethod
    def from_row(cls, row: Mapping[str, Any]) -> "Note":
        code = Code.__members__.get(row["code"].upper())
        return cls(row["kind"], row["item"], row["reason"], code, json.loads(row["fields"]))


def listing(names: Sequence[str], limit: int = 24) -> str:
    """Join the first names, and count the rest."""
    if not names:
        return "none"
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more
