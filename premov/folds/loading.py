"""Load a subject from a dataset and filter their recordings, through the cache."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from premov.checks.policy import Policy
from premov.config.settings import Settings
from premov.config.typed import plain
from premov.datasets.base import Dataset
from premov.datasets.joining.cues import with_cues
from premov.datasets.joining.repairs import CheckKeys, with_checked_runs, with_checked_targets
from premov.datasets.joining.trials import between_joins, merge_spellings
from premov.datasets.memory import InMemory
from premov.datasets.opening import policy_of
from premov.datasets.several import Several, owner
from premov.errors import PremovError
from premov.folds.copies import without_copies
from premov.folds.data_hashes import files_hash, is_built_in, source_files
from premov.folds.unlabelled import with_zero_targets
from premov.preprocessing.cache import Arrays, cached, changed_while_reading
from premov.preprocessing.epochs import classification_problems, prepare_epochs
from premov.preprocessing.prepare import prepare
from premov.preprocessing.signals import Signals
from premov.recording import Recording
from premov.storage.hashes import fingerprint


def data_config(dataset: Dataset) -> Mapping[str, Any]:
    """Return the ``data`` keys of a run's config. In-memory recordings appear as a hash.

    That hash only identifies them in comparisons. `subject_hash` detects every change.
    """
    if isinstance(dataset, Several):
        sources = [dict(data_config(source)) for source in dataset.sources]
        return {"name": dataset.name, "subjects": plain(dataset.subjects), "sources": sources}
    cues = {"cues": cue_keys} if (cue_keys := getattr(dataset, "_cues", None)) else {}
    if built_from := getattr(dataset, "_built_from", None):  # a user's class, from its _target_
        return plain({"name": dataset.name, "subjects": dataset.subjects, **built_from, **cues})
    keys = {k: v for k, v in vars(dataset).items() if k not in ("recordings", "_cues")} | cues
    if isinstance(dataset, CheckKeys):
        # Their defaults are not stored, so the runs from before a check existed still match.
        defaults = vars(CheckKeys())
        keys = {k: v for k, v in keys.items() if k not in defaults or v != defaults[k]}
    if recordings := getattr(dataset, "recordings", ()):
        keys["content"] = fingerprint(
            *(
                fingerprint(r.raw.get_data(), r.targets and r.targets.values, r.subject, r.trials)
                for r in recordings
            )
        )
    return {"name": dataset.name, **plain(keys)}


def is_hand_built(dataset: Dataset) -> bool:
    """Return whether the user built the recordings, and so chose each channel's type."""
    return isinstance(dataset, InMemory) or not is_built_in(dataset)


def is_classification(dataset: Dataset, settings: Settings) -> bool:
    """Return whether a network should classify: by default, if there are labels but no targets."""
    if settings.classify.enabled is not None:
        return settings.classify.enabled
    if isinstance(dataset, Several):
        return all(is_classification(source, settings) for source in dataset.sources)
    if isinstance(dataset, InMemory):
        has_labels = any(
            trial.label for recording in dataset.recordings for trial in recording.trials
        )
        return has_labels and all(recording.targets is None for recording in dataset.recordings)
    has_labels = any(getattr(dataset, key, None) for key in ("classes", "label_column"))
    return has_labels and not getattr(dataset, "targets", None)


def recordings_of(dataset: Dataset, subject: str, cut: bool) -> list[Recording]:
    """Load a subject's recordings, read-only. With ``cut``, split Raws at their boundaries."""
    if isinstance(dataset, Several):
        return [replace(r, subject=subject) for r in recordings_of(*owner(dataset, subject), cut)]
    if is_hand_built(dataset):
        recordings, policy = merge_spellings(dataset.load(subject)), policy_of(dataset)
        recordings = [with_checked_targets(recording, policy) for recording in recordings]
        recordings = with_checked_runs(recordings, policy)
        if cut:
            recordings = [part for recording in recordings for part in between_joins(recording)]
    else:
        recordings = dataset._load_memmapped(subject)
    if not recordings:
        raise PremovError(f"Subject {subject} has no recordings. Check data.root.")
    if cues := getattr(dataset, "_cues", None):
        return with_cues(recordings, cues)
    return recordings


def load_subject(
    dataset: Dataset, subject: str, settings: Settings, classifier: bool, unlabelled: bool = False
) -> list[Signals]:
    """Return one subject's signals for each decoding problem. The raw EEG is not kept.

    ``unlabelled`` recordings have no targets. All their EEG is kept, under a placeholder target.
    """
    source_dataset, _ = owner(dataset, subject)
    regression_options: dict[str, Any] = {
        "target": settings.target,
        "audit": settings.audit,
        "include_rest": settings.include_rest,
        "keep_raw": settings.device.enabled,
        "by_first_minute": settings.preprocess.fill_in and not settings.is_pool,
    }
    if unlabelled:
        regression_options |= {"target": "position", "include_rest": True}
    if classifier and (settings.include_rest or settings.device.enabled):
        raise PremovError(
            f"{settings.model['name']} is a classifier of whole epochs, so include_rest and "
            "experiment=device do not apply. Choose a regression, such as model=ridge."
        )

    def compute() -> Signals:
        recipe = settings.preprocess
        trusted = is_hand_built(source_dataset)
        recordings, landmarks, notes = without_copies(
            recordings_of(dataset, subject, cut=not classifier), Policy(checks=recipe.checks)
        )
        if unlabelled:
            recordings = [with_zero_targets(recording) for recording in recordings]
        if classifier:
            signals = prepare_epochs(recordings, recipe, settings.classify, trusted)
        else:
            signals = prepare(recordings, recipe, trusted=trusted, **regression_options)
        return replace(signals, notes=notes + signals.notes, landmarks=landmarks)

    if settings.cache and (files := source_files(dataset, subject)):
        content = files_hash(source_dataset, files, remember=True)

        def compute_entry() -> Arrays:
            arrays = compute().to_arrays()
            # If a file has changed, the new signals would be stored under the old content's key.
            if files_hash(source_dataset, source_files(dataset, subject), remember=True) != content:
                raise changed_while_reading(f"A file of subject {subject}")
            return arrays

        source = {
            key: value for key, value in data_config(source_dataset).items() if key != "subjects"
        }
        task_options = settings.classify if classifier else regression_options
        key = fingerprint(source, subject, settings.preprocess, task_options, content)
        key = fingerprint(key, "unlabelled") if unlabelled else key
        signals = Signals.from_arrays(cached("signals", key, compute_entry))
    else:
        signals = compute()
    return classification_problems(signals, settings.classify) if classifier else [signals]
