"""BioSemi montages: add the 10-20 position to each channel's label, as in ``D19@C3``."""

from collections.abc import Sequence
from dataclasses import replace

from premov.channels import montage_notes, spelt_for, with_position_names
from premov.config.settings import Recipe
from premov.recording import Recording


def with_positions(recording: Recording) -> Recording:
    """Return the recording with positions in its channel names, leaving the original unchanged.

    Code that interprets a channel name then reads the position, and not the BioSemi label.
    """
    raw = recording.raw
    targets = recording.targets.names if recording.targets else ()
    kinds = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    old = [name for name, kind in kinds if kind == "eeg" and name not in targets]
    if (new := with_position_names(old)) == old:
        return recording
    raw = raw.copy().rename_channels(dict(zip(old, new, strict=True)), verbose="error")
    notes = dict.fromkeys([*recording.notes, *montage_notes(old)])
    return replace(recording, raw=raw, notes=tuple(notes))


def recipe_for_montage(recipe: Recipe, names: Sequence[str]) -> Recipe:
    """Respell the recipe's channels as in ``names``. Exclusions match the labels in the file."""
    return replace(
        recipe,
        channels=recipe.channels and tuple(spelt_for(recipe.channels, names)),
        exclude=tuple(spelt_for(recipe.exclude, names, by_plug=True)),
    )
