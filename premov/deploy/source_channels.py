"""Finding a decoder's channels in a file or a stream, which may call them by their old names."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

from premov.channels import find_channel
from premov.deploy.decoder import Decoder
from premov.errors import PremovError
from premov.notes import listing
from premov.recording import Recording

log = logging.getLogger("premov")


def channel_names(
    decoder: Decoder, found: Sequence[str], source: str, given: Sequence[str] | None = None
) -> list[str]:
    """What the ``found`` channels are called: as ``given``, or as ``data.rename`` called them."""
    if given:
        if len(given) > len(found) or len(set(given)) < len(given):
            raise PremovError(
                f"{source} has {len(found)} channels, and --channels gives {listing(given, 8)}. "
                "Give them different names, in their order. The last ones may be left out."
            )
        return [*given, *(f"unnamed {i}" for i in range(len(given), len(found)))]
    rename: Mapping[str, str] = getattr(decoder, "rename", {})  # an older export has none
    new = {i: name for old, name in rename.items() for i in find_channel(old, found)}
    names = [new.get(i, name) for i, name in enumerate(found)]
    if len(set(names)) < len(set(found)) or names == list(found):
        return list(found)
    pairs = [f"{found[i]} is {name}" for i, name in new.items()]
    log.info("As in training, %s.", listing(pairs, 3))
    return names


def renamed(decoder: Decoder, recording: Recording, given: Sequence[str] | None) -> Recording:
    """One that has been through ``data.rename`` is left alone, or a swap would be undone."""
    found = recording.raw.ch_names
    if recording.rename and not given:
        return recording
    if (names := channel_names(decoder, found, recording.name, given)) == found and not given:
        return recording
    raw = recording.raw.copy().rename_channels(dict(zip(found, names, strict=True)))
    return replace(recording, raw=raw, rename=tuple(zip(found, names, strict=True)))
