"""From a dataset to the signals that decoders are fitted on, through the cache."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from premov.config.settings import Settings
from premov.config.typed import plain
from premov.datasets.base import Dataset
from premov.datasets.joining.cues import with_cues
from premov.datasets.joining.hand_rows import with_hand_rows
from premov.datasets.joining.spellings import merge_spellings
from premov.datasets.joining.trials import between_joins
from premov.datasets.joining.unlike_runs import on_one_scale
from premov.datasets.memory import InMemory
from premov.datasets.several import Several, owner
from premov.errors import PremovError
from premov.folds.copies import without_copies
from premov.folds.data_hashes import deciding_files, files_hash, is_built_in
from premov.preprocessing.cache import Arrays, cached, changed_meanwhile
from premov.preprocessing.epochs import prepare_epochs
from premov.preprocessing.prepare import prepare
from premov.preprocessing.problems import problems
from premov.preprocessing.signals import Signals
from premov.recording import Recording
from premov.storage.hashes import fingerprint


def data_config(dataset: Dataset) -> Mapping[str, Any]:
    """The ``data`` keys of a run's config. Recordings in memory stand as a hash of their samples.

    That hash only names them in comparisons. `subject_hash` is what notices every change.
    """
    if isinstance(dataset, Several):
        sources = [dict(data_config(source)) for source in dataset.sources]
        return {"name": dataset.name, "subjects": plain(dataset.subjects), "sources": sources}
    cues = {"cues": own} if (own := getattr(dataset, "_cues", None)) else {}
    if built_from := getattr(dataset, "_built_from", None):  # a user's class, from its _target_
        return plain({"name": dataset.name, "subjects": dataset.subjects, **built_from, **cues})
    keys = {k: v for k, v in vars(dataset).items() if k not in ("recordings", "_cues")} | cues
    if recordings := getattr(dataset, "recordings", ()):
        keys["content"] = fingerprint(
            *(
                fingerprint(r.raw.get_data(), r.targets and r.targets.values, r.subject, r.trials)
                for r in recordings
            )
        )
    return {"name": dataset.name, **plain(keys)}


def is_hand_built(dataset: Dataset) -> bool:
    """Whether no reader has seen its recordings, and their maker has chosen each channel's type."""
    return isinstance(dataset, InMemory) or not is_built_in(dataset)


def wants_classes(dataset: Dataset, settings: Settings) -> bool:
    """Whether a network is to tell classes apart: by default, if the data has no targets."""
    if settings.classify.enabled is not None:
        return settings.classify.enabled
    if isinstance(dataset, Several):
        return all(wants_classes(source, settings) for source in dataset.sources)
    if isinstance(dataset, InMemory):
        has_labels = any(trial.label for one in dataset.recordings for trial in one.trials)
        return has_labels and all(one.targets is None for one in dataset.recordings)
    has_labels = any(getattr(dataset, key, None) for key in ("classes", "label_column"))
    return has_labels and not getattr(dataset, "targets", None)


def recordings_of(dataset: Dataset, subject: str, cut: bool) -> list[Recording]:
    """A subject's recordings, for reading only. With ``cut``, none spans a join of two Raws."""
    if isinstance(dataset, Several):
        return [replace(r, subject=subject) for r in recordings_of(*owner(dataset, subject), cut)]
    if is_hand_built(dataset):
        recordings = merge_spellings(dataset.load(subject))
        recordings = on_one_scale(list(map(with_hand_rows, recordings)))
        if cut:
            recordings = [part for one in recordings for part in between_joins(one)]
    else:
        recordings = dataset._load_parked(subject)
    if not recordings:
        raise PremovError(f"Subject {subject} has no recordings. Check data.root.")
    return with_cues(recordings, cues) if (cues := getattr(dataset, "_cues", None)) else recordings


def load_subject(
    dataset: Dataset, subject: str, settings: Settings, classifier: bool
) -> list[Signals]:
    """What there is to decode for one subject. Only their resampled signals stay in memory."""
    holder, _ = owner(dataset, subject)
    regression: dict[str, Any] = {
        "target": settings.target,
        "audit": settings.audit,
        "include_rest": settings.include_rest,
        "keep_raw": settings.device.enabled,
        "by_first_minute": settings.preprocess.fill_in and not settings.is_pool,
    }
    if classifier and (settings.include_rest or settings.device.enabled):
        raise PremovError(
            f"{settings.model['name']} is a classifier of whole epochs, so include_rest and "
            "experiment=device do not apply. Choose a regression, such as model=ridge."
        )

    def compute() -> Signals:
        recipe, trusted = settings.preprocess, is_hand_built(holder)
        recordings, landmarks, notes = without_copies(
            recordings_of(dataset, subject, cut=not classifier)
        )
        if classifier:
            signals = prepare_epochs(recordings, recipe, settings.classify, trusted)
        else:
            signals = prepare(recordings, recipe, trusted=trusted, **regression)
        return replace(signals, notes=notes + signals.notes, landmarks=landmarks)

    if settings.cache and (files := deciding_files(dataset, subject)):
        content = files_hash(holder, files, remember=True)

        def compute_entry() -> Arrays:
            arrays = compute().to_arrays()
            # Or the new signals would be stored under the old content's key.
            if files_hash(holder, deciding_files(dataset, subject), remember=True) != content:
                raise changed_meanwhile(f"A file of subject {subject}")
            return arrays

        source = {key: value for key, value in data_config(holder).items() if key != "subjects"}
        decoded = settings.classify if classifier else regression
        key = fingerprint(source, subject, settings.preprocess, decoded, content)
        signals = Signals.from_arrays(cached("signals", key, compute_entry))
    else:
        signals = compute()
    return problems(signals, settings.classify) if classifier else [signals]
