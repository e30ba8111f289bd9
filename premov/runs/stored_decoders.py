"""The SOURCE of a command: its decoders, whose they are, and how they were trained."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from premov.config.settings import Settings
from premov.deploy.checkpoint import find_checkpoints, load_decoder
from premov.deploy.decoder import TRAINED_WITH, Decoder, Pipeline
from premov.deploy.own_classes import Allowed
from premov.deploy.pretrained import source_path
from premov.errors import PremovError
from premov.folds.seen_trials import seen_trials
from premov.models.base import weight_arrays
from premov.notes import SEEN, Note, listing
from premov.preprocessing.signals import Signals
from premov.preprocessing.targets import target_kind
from premov.storage.files import checkpoint_stems
from premov.storage.hashes import fingerprint
from premov.storage.run_folder import RunFolder


@dataclass(frozen=True, eq=False)
class StoredDecoder:
    """``trained_with`` holds the settings `TRAINED_WITH`, if they are known."""

    path: Path | None  # none for a decoder in memory
    decoder: Decoder
    trained_with: dict[str, Any]

    @property
    def subject(self) -> str:
        """A subject with several classifiers has their classes in the files' names too."""
        if self.path is None:
            return ""
        stem = self.path.stem
        endings = [ending for ending in self._stems("") if stem.endswith(ending)]
        return unquote(stem.removesuffix(endings[0]) if endings else stem)

    def is_of(self, subject: str) -> bool:
        """A long name stands in the file's name in short."""
        stems = (*self._stems(subject), *checkpoint_stems(subject))
        return self.subject == subject or (self.path is not None and self.path.stem in stems)

    def _stems(self, subject: str) -> tuple[str, str]:
        return checkpoint_stems(subject, self.decoder.targets if self.decoder.classifier else ())

    def digest(self) -> str:
        parts = self.decoder.parts
        weights = weight_arrays(parts.model)
        limits = vars(parts.limits).values() if parts.limits else ()
        return fingerprint(
            parts.spatial.matrix, parts.gain, parts.origin, parts.gap, *weights, *limits
        )


def open_source(source: Path | str | Decoder, allow: Allowed) -> list[StoredDecoder]:
    """A decoder, a checkpoint, or the checkpoints of one run."""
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
    if len(names := dict.fromkeys(str(one.decoder.parts.options["name"]) for one in stored)) > 1:
        raise PremovError(
            f"{source} holds decoders of {listing(list(names))}, so some are left from an earlier "
            "run there. Give one of its checkpoints."
        )
    return stored


def source_identity(
    source: Path | str | Decoder, stored: Sequence[StoredDecoder]
) -> dict[str, str]:
    """For a run's config, so that another source is noticed."""
    name = "a decoder in memory" if isinstance(source, Decoder) else str(source)
    return {"name": name, "content": fingerprint(*(one.digest() for one in stored))}


def seen_notes(parts: Pipeline, signals: Signals, tested: Collection[int]) -> list[Note]:
    """A warning if the decoder was trained on any of the trials at these positions."""
    if not (n_seen := len(seen_trials(parts.trained_on, parts.channels, signals, tested))):
        return []
    reason = (
        f"The decoder was trained on {n_seen} of these {len(tested)} trials, so its score and "
        "its verdict are too good. Score it on recordings that it has not seen."
    )
    return [Note("warning", SEEN, reason)]


def decoders_for(subject: str, stored: Sequence[StoredDecoder]) -> list[StoredDecoder]:
    owners = list(dict.fromkeys(one.subject for one in stored))
    if len(owners) > 1 and not any(one.is_of(subject) for one in stored):
        raise PremovError(
            f"The run holds decoders for {listing(owners, 6)}, and none for "
            f"{subject}. Give one of its checkpoints, set data.subjects, or train one decoder for "
            "everyone with pool=true."
        )
    return [one for one in stored if len(owners) == 1 or one.is_of(subject)]


def settings_of(stored: StoredDecoder, others: Settings) -> Settings:
    """``others``, with the decoder's own model, preprocessing, window and target."""
    decoder, parts = stored.decoder, stored.decoder.parts
    changes = {
        "model": parts.options,
        "ensemble": len(parts.model.members()),
        "device": {"enabled": decoder.for_device},
        "window.lag_ms": 1000 * (parts.model.shape.n_times - 1) / decoder.output_sfreq,
        "window.gap_ms": 1000 * parts.gap / decoder.output_sfreq,
        **(stored.trained_with or {"preprocess.causal": decoder.lookahead_s == 0}),
    }
    changes["include_rest"] = others.include_rest or changes.get("include_rest", parts.rest_tested)
    if not stored.trained_with:
        changes["preprocess.channels"] = None
        changes["target"] = target_kind(decoder.targets, decoder.units)
    return others.replace(changes)
