"""The SOURCE of evaluate, adapt and explain: its decoders, their subjects and settings."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from premov.channels import match_channels
from premov.config.settings import Settings
from premov.deploy.checkpoint import Allowed, find_checkpoints, load_decoder, source_path
from premov.deploy.decoder import TRAINED_WITH, Decoder, Pipeline
from premov.errors import PremovError
from premov.evaluation.decoded import Decoded, DecodedFold
from premov.evaluation.probe import Tested
from premov.folds.seen_trials import seen_trials
from premov.models.base import weight_arrays
from premov.notes import Code, Note, listing
from premov.preprocessing.signals import Signals
from premov.preprocessing.targets import target_kind
from premov.storage.files import checkpoint_stems
from premov.storage.hashes import fingerprint
from premov.storage.run_folder import RunFolder
from premov.training.accelerators import accelerated


@dataclass(frozen=True, eq=False)
class StoredDecoder:
    """A loaded decoder, and the `TRAINED_WITH` settings of its run (empty if unknown)."""

    path: Path | None  # None for a decoder in memory
    decoder: Decoder
    trained_with: dict[str, Any]

    @property
    def subject(self) -> str:
        """The subject in the file's name, without the classes that may follow it."""
        if self.path is None:
            return ""
        stem = self.path.stem
        suffixes = [suffix for suffix in self._stems("") if stem.endswith(suffix)]
        return unquote(stem.removesuffix(suffixes[0]) if suffixes else stem)

    def belongs_to(self, subject: str) -> bool:
        """Return whether this is the subject's decoder, even if the file's name is shortened."""
        stems = (*self._stems(subject), *checkpoint_stems(subject))
        return self.subject == subject or (self.path is not None and self.path.stem in stems)

    def _stems(self, subject: str) -> tuple[str, str]:
        return checkpoint_stems(subject, self.decoder.targets if self.decoder.classifier else ())

    def digest(self) -> str:
        """Hash the decoder's spatial filter, target scaling, weights and limits."""
        parts = self.decoder.parts
        weights = weight_arrays(parts.model)
        limits = vars(parts.limits).values() if parts.limits else ()
        return fingerprint(
            parts.spatial.matrix, parts.gain, parts.origin, parts.gap, *weights, *limits
        )


@dataclass(frozen=True, eq=False)
class Replayed:
    """A stored decoder's output on one subject's recordings.

    ``decoded`` holds every trial. Only the test trials of the ``folds`` are scored.
    """

    subject: str
    stored: StoredDecoder
    signals: Signals
    decoded: tuple[Decoded, ...]
    folds: Sequence[DecodedFold]
    notes: Sequence[Note]

    @property
    def test_trials(self) -> tuple[Decoded, ...]:
        """The scored trials, each once, even if repeated folds test it several times."""
        by_position = {trial.position: trial for fold in self.folds for trial in fold.test}
        return tuple(by_position.values())

    def tested(self, settings: Settings) -> Tested:
        """Return the decoder, with its spatial filter reindexed to these recordings' channels."""
        decoder, layout = self.stored.decoder, self.signals.layout
        names, spatial = layout.eeg + layout.eog, decoder.parts.spatial
        matrix = np.zeros((len(spatial.channels), len(names)))
        columns = match_channels(decoder.channels, names, self.subject, "")
        matrix[:, columns] = decoder.matrix.numpy()
        positions = [trial.position for trial in self.test_trials]
        return Tested(
            accelerated(decoder, settings.trainer), replace(spatial, matrix=matrix), positions
        )


def open_source(source: Path | str | Decoder, allow: Allowed) -> list[StoredDecoder]:
    """Load a checkpoint or all the checkpoints of one run, or wrap a decoder in memory."""
    if isinstance(source, Decoder):
        return [StoredDecoder(None, source, source.parts.trained_with)]
    source = source_path(source)
    paths = find_checkpoints(source) if source.is_dir() else [source]
    if len({path.parent for path in paths}) > 1:
        raise PremovError(f"{source} holds several runs. Give one, such as {paths[0].parents[1]}.")
    stored = []
    for path in paths:
        decoder, run = load_decoder(path, allow), RunFolder(path.absolute().parent.parent)
        trained_with = decoder.parts.trained_with
        if not trained_with and (run.path / "run.json").exists():  # checkpoint format 1
            trained_with = {key: run.config[key] for key in TRAINED_WITH}
        stored.append(StoredDecoder(path, decoder, trained_with))
    models = list(dict.fromkeys(str(item.decoder.parts.options["name"]) for item in stored))
    if len(models) > 1:
        raise PremovError(
            f"{source} holds decoders of {listing(models)}, so some are left from an earlier "
            "run there. Give one of its checkpoints."
        )
    return stored


def source_identity(
    source: Path | str | Decoder, stored: Sequence[StoredDecoder]
) -> dict[str, str]:
    """Return the source's name and hash, with which a run's config notices another source."""
    name = "a decoder in memory" if isinstance(source, Decoder) else str(source)
    return {"name": name, "content": fingerprint(*(decoder.digest() for decoder in stored))}


def leakage_notes(parts: Pipeline, signals: Signals, tested: Collection[int]) -> list[Note]:
    """Warn if the decoder was trained on any of the trials at the indices ``tested``."""
    n_seen = len(seen_trials(parts.trained_on, parts.channels, signals, tested))
    if not n_seen:
        return []
    return [Code.TRAINED_ON_TEST.note(count=n_seen, total=len(tested))]


def decoders_for(subject: str, stored: Sequence[StoredDecoder]) -> list[StoredDecoder]:
    """Select a subject's decoders. Those of a single subject or pool serve every subject."""
    subjects = list(dict.fromkeys(decoder.subject for decoder in stored))
    if len(subjects) <= 1:
        return list(stored)
    matching = [decoder for decoder in stored if decoder.belongs_to(subject)]
    if not matching:
        raise PremovError(
            f"The run holds decoders for {listing(subjects, 6)}, and none for {subject}. Give one "
            "of its checkpoints, set data.subjects, or train one decoder for all subjects with "
            "pool=true."
        )
    return matching


def with_source_settings(stored: StoredDecoder, settings: Settings) -> Settings:
    """Return ``settings`` with the stored decoder's model, preprocessing, window and target."""
    decoder, parts = stored.decoder, stored.decoder.parts
    changes = {
        "model": parts.options,
        "ensemble": len(parts.model.members()),
        "device": {"enabled": decoder.for_device},
        "window.lag_ms": 1000 * (parts.model.shape.n_times - 1) / decoder.output_sfreq,
        "window.gap_ms": 1000 * parts.gap / decoder.output_sfreq,
        **(stored.trained_with or {"preprocess.causal": decoder.lookahead_s == 0}),
    }
    trained_on_rest = changes.get("include_rest", parts.rest_tested)
    changes["include_rest"] = settings.include_rest or trained_on_rest
    if not stored.trained_with:
        changes["preprocess.channels"] = None
        changes["target"] = target_kind(decoder.targets, decoder.units)
    return settings.replace(changes)
