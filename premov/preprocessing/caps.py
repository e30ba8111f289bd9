"""A BioSemi cap's channels under names that say where they are, such as ``D19@C3``."""

from collections.abc import Sequence
from dataclasses import replace

from premov.channels import cap_notes, spelt_for, with_places
from premov.config.settings import Recipe
from premov.recording import Recording


def placed(recording: Recording) -> Recording:
    """All that reads a meaning into a name then reads the place. The recording is not changed."""
    raw, targets = recording.raw, recording.targets.names if recording.targets else ()
    kinds = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    old = [name for name, kind in kinds if kind == "eeg" and name not in targets]
    if (new := with_places(old)) == old:
        return recording
    raw = raw.copy().rename_channels(dict(zip(old, new, strict=True)), verbose="error")
    notes = dict.fromkeys([*recording.notes, *cap_notes(old)])
    return replace(recording, raw=raw, notes=tuple(notes))


def for_cap(recipe: Recipe, names: Sequence[str]) -> Recipe:
    """A channel is excluded by the name that it has in the file."""
    return replace(
        recipe,
        channels=recipe.channels and tuple(spelt_for(recipe.channels, names)),
        exclude=tuple(spelt_for(recipe.exclude, names, by_plug=True)),
    )
