"""The methods paragraph on what the model was given: filters, cleaning, channels and epochs."""

from collections.abc import Iterator, Mapping
from typing import Any

from premov.notes import FILLED, listing
from premov.reporting.methods_facts import RunFacts, counted, series

_REFERENCES = {
    "average": "an average reference",
    "chosen": "a reference to the average of the inputs",
    "neighbours": "a reference to each channel's two neighbours",
}
_TIME_ZERO = {"start": "its start", "end": "its end", "target": "the hand's arrival"}


def signals(facts: RunFacts, was_filtered: bool) -> Iterator[str]:
    """``was_filtered`` says that the data is IACKD's, which read the future before premov did."""
    recipe, manifest = facts.config["preprocess"], facts.manifest
    if was_filtered:
        yield (
            "IACKD's authors had already applied a zero-phase 0.1-30 Hz filter, ICA, an average "
            "reference and a baseline, so its samples hold later EEG, and no score on it is causal."
        )
    if facts.noted("It does not record how").empty:
        steps = [*_filters(recipe, manifest.raw_sfreq, manifest.sfreq), *_spatial_steps(recipe)]
        yield f"Preprocessing consisted of {series(steps) or 'no steps'}."
    else:
        yield "The stored decoder does not record its preprocessing."
    if not facts.noted("This decoder is aligned to nobody").empty:
        yield "That alignment was the mean of the training people's, and not these people's own."
    for (step, why), own in facts.noted("skipped").groupby(["item", "reason"], sort=False):
        is_everyone = set(own["subject"]) >= set(facts.subjects) or facts.is_pool
        whose = "" if is_everyone else f" ({listing(list(own['subject'].unique()), 12)})"
        yield f"{step} was {why}{whose}."
    phase = f"{'Our own filters' if was_filtered else 'Filters'} were "
    phase += "causal" if recipe.get("causal") else "zero-phase"
    if manifest.classes:
        yield from _epochs(facts)
        yield f"{phase}, and ran on each epoch alone."
    elif not (manifest.lookahead_ms or any(_filters(recipe, manifest.raw_sfreq, manifest.sfreq))):
        if not was_filtered:
            yield "No estimate read a later sample."
    elif manifest.lookahead_ms > 0:
        yield f"{phase}, and each estimate read up to {manifest.lookahead_ms:.0f} ms of later EEG."
    else:
        yield f"{phase}." if was_filtered else f"{phase}, and no estimate read a later sample."
    yield from _channels(facts)
    if n_lost := len(facts.notes.query("kind == 'trial'").drop_duplicates(["subject", "item"])):
        yield f"We left out {counted(n_lost, 'trial')} as unusable."


def _filters(recipe: Mapping[str, Any], raw_sfreq: float, sfreq: float) -> Iterator[str]:
    """As `design_filters` makes them. An older run does not know its ``raw_sfreq``."""
    lowpass_hz, is_resampled = recipe.get("lowpass_hz"), raw_sfreq not in (0, sfreq)
    if is_resampled:
        lowpass_hz = min(lowpass_hz or sfreq, 0.4 * min(raw_sfreq, sfreq))
    elif lowpass_hz and lowpass_hz >= sfreq / 2:
        lowpass_hz = None
    if band := _band(recipe.get("highpass_hz"), lowpass_hz):
        yield f"{band} filtering ({'Butterworth' if recipe.get('causal') else 'Hamming FIR'})"
    if is_resampled:
        yield f"resampling to {sfreq:g} Hz"
    if band := _band(*(recipe.get("band_hz") or (None, None))):
        is_fir = recipe.get("band_filter") != "butterworth"
        design = "Hamming FIR" if is_fir else f"Butterworth, order {recipe.get('band_order')}"
        yield f"{band} filtering ({design})"


def _band(low: float | None, high: float | None) -> str:
    if low and high:
        return f"{low:g}-{high:g} Hz band-pass"
    return f"{low:g} Hz high-pass" if low else f"{high:g} Hz low-pass" if high else ""


def _spatial_steps(recipe: Mapping[str, Any]) -> list[str]:
    """In the order of `fit_spatial`."""
    reference = recipe.get("reference")
    removed = {"eyes": "eye", "eyes_muscle": "eye and muscle"}.get(recipe.get("ica", ""))
    method = "Picard" if recipe.get("ica_method") == "picard" else "Infomax"
    steps = [
        recipe.get("eog_regression") and "EOG regression",
        reference == "average" and _REFERENCES[reference],
        removed and f"ICA (extended {method}) to remove {removed} components",
        reference in ("chosen", "neighbours") and _REFERENCES[reference],
        recipe.get("align") == "euclidean" and "Euclidean alignment",
        recipe.get("zscore") and "z-scoring",
    ]
    return [step for step in steps if step]


def _epochs(facts: RunFacts) -> Iterator[str]:
    classify = facts.config.get("classify", {})
    if spans := facts.reasons("epoch"):
        zero = _TIME_ZERO[classify.get("align", "start")]
        yield f"Each trial gave one epoch, from {' or '.join(spans[:6])} relative to {zero}."
    if limit_uv := classify.get("reject_uv"):
        yield f"Epochs that strayed over {limit_uv:g} µV from their mean were rejected."
    if classify.get("labels") == "direction":
        yield f"A trial's class was the nearest of {classify['n_directions']} directions of reach."


def _channels(facts: RunFacts) -> Iterator[str]:
    manifest, recipe = facts.manifest, facts.config["preprocess"]
    names, sizes = manifest.channels, sorted(manifest.channel_counts)
    inputs = f"{counted(len(names), 'channel')} ({listing(names, 32)}) at {manifest.sfreq:g} Hz"
    if len(sizes) > 1:
        size = sizes[0] if sizes[0] == sizes[-1] else f"{sizes[0]} to {sizes[-1]}"
        yield f"The inputs were each subject's usable channels ({size}) at {manifest.sfreq:g} Hz."
    elif sizes or recipe.get("channels") or len(facts.run.checkpoints) < 2:
        yield f"The inputs were {inputs}."
    else:
        yield f"Each subject had their own channels. Those of {facts.subjects[-1]} were {inputs}."
    if excluded := recipe.get("exclude"):
        yield f"We excluded {listing(excluded, 12)}."
    if len(filled := facts.noted(FILLED)):
        by_subject = filled.groupby("subject", sort=False)["item"].unique()
        each = [f"{s}: {listing(', '.join(own).split(', '), 6)}" for s, own in by_subject.items()]
        more = f"; and for {len(each) - 6} more" if len(each) > 6 else ""
        yield (
            "Missing or bad channels were filled in by spherical splines "
            f"({'; '.join(each[:6])}{more})."
        )
