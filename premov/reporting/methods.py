"""A methods paragraph, generated from a run's settings."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from premov.config.older_configs import with_newer_facts
from premov.evaluation.across_runs.run_settings import flatten
from premov.folds.windows import FEWEST_STEPS, MIN_EPOCH_WINDOWS
from premov.notes import AUGMENTATION, EPOCHS, FILLED, FROZEN, KEPT, listing
from premov.reporting.tested_time import has_rest_included, is_device, source_saw_test
from premov.storage.run_folder import Manifest, RunFolder

_OPTIMIZATION = ("optimizer", "scheduler", "loss")


def methods_paragraph(run: RunFolder) -> str:
    config, results, was_solved = run.config, run.table("results"), run.table("curves").empty
    manifest = with_newer_facts(run.manifest, config["model"]["name"], was_solved)
    notes = list(run.table("notes").itertuples())
    recipe, model, trainer = config["preprocess"], config["model"], config["trainer"]
    own_rates = {k: v for k, v in config.get("optimizer", {}).items() if v is not None}
    own_rates |= {"lr": lr} if (lr := config.get("adapt", {}).get("lr")) else {}
    trainer = trainer | {key: own_rates[key] for key in ("lr", "weight_decay") if key in own_rates}
    subjects = results["subject"].nunique()
    reach = f"the pipeline read {manifest.lookahead_ms:.0f} ms ahead"
    reach = "saw one epoch at a time" if manifest.classes else reach
    sentences = [
        f"We analysed {'simulated ' if manifest.simulated else ''}recordings of {subjects} "
        f"{'subject' if subjects == 1 else 'subjects'} (data={config['data']['name']}).",
        f"Preprocessing consisted of {', '.join(_steps(recipe)) or 'no steps'}.",
        *_skipped(notes),
        f"Filters were {'causal' if recipe.get('causal') else 'zero-phase'}, and {reach}.",
        f"The inputs were {len(manifest.channels)} channels ({listing(manifest.channels, 32)}) at "
        f"{manifest.sfreq:g} Hz.",
    ]
    own = ", ".join(f"{k}={v}" for k, v in flatten(model).items() if k != "name" and v != "null")
    name = f"The model {model['name']}" + (f" ({own})" if own else "")
    if manifest.classes:
        sentences.append(f"{name} told apart the classes {', '.join(manifest.classes)}.")
    else:
        decoded = "the cues, with the rest between them" if manifest.cues else config["target"]
        past = f"the EEG at lags of 0 to {config['window']['lag_ms']:g} ms"
        sentences.append(
            f"{name} estimated {decoded} ({', '.join(manifest.targets)}) from "
            f"{manifest.reads or past}."
        )
        if gap_ms := config["window"].get("gap_ms"):
            sentences.append(
                f"That window ended {gap_ms:g} ms before the sample that it predicted."
            )
        if (cutoff := recipe.get("target_lowpass_hz")) and not manifest.cues:
            sentences.append(f"Targets were low-pass filtered at {cutoff:g} Hz.")
        if cutoff := recipe.get("smooth_hz"):
            sentences.append(f"The output was low-pass filtered at {cutoff:g} Hz.")
    if "source" in config:
        sentences.append(f"It was trained earlier ({config['source']['name']}), and not changed.")
    elif was_solved:
        trials = "and validation trials together" if manifest.refitted else "trials"
        sentences.append(f"It has a closed form, and was fitted on the training {trials}.")
    else:
        chosen = [f"{key}={config[key]['name']}" for key in _OPTIMIZATION if key in config]
        if manifest.classes:
            chosen = [words.replace("loss=mse", "cross-entropy") for words in chosen]
        if chosen:
            sentences.append(f"Training used {', '.join(chosen)}.")
        epochs = {int(n.reason) for n in notes if n.item == EPOCHS}
        sentences += _descent(trainer, config["seed"], manifest, sorted(epochs))
        for used in dict.fromkeys(n.reason for n in notes if n.item == AUGMENTATION):
            sentences.append(f"Training batches were augmented by {used}.")
        if (n_members := config.get("ensemble", 1)) > 1:
            sentences.append(f"The output was the mean of {n_members} such fits, with other seeds.")
    if "adapted_from" in config:
        source = config["adapted_from"]["name"]
        sentences.append(f"Each subject's fit started from a stored decoder ({source}).")
        sentences += _adapting(notes)
    if config.get("pool"):
        sentences.append("One model was fitted to all the subjects together.")
    if config.get("pool") and config["split"].get("val_subjects") and subjects > 1:
        sentences.append("Validation used whole subjects, whom the first fit was not trained on.")
    if minutes := config["split"].get("train_minutes"):
        sentences.append(f"Only each subject's first {minutes:g} minutes were learned from.")
    if filled := list(dict.fromkeys(n.subject for n in notes if n.reason.startswith(FILLED))):
        sentences.append(f"Channels were filled in for {listing(filled, 12)}.")
    if is_device(run):
        sentences += _device(run)
    if has_rest_included(run):
        sentences += _rest(run)
    sentences.append(f"Scores come from {_split(config['split'])}.")
    if "source" in config:
        sentences.append("The audit's average movements and linear controls came from these data.")
    elif config["split"]["name"] == "leave_one_subject_out":
        whole = " Validation used whole subjects who were not trained on." if subjects > 2 else ""
        is_older = run.manifest.reads is None and recipe.get("align", "none") == "none"
        own = "EEG" if is_older else "EEG (if tested, its first minute)"
        sentences.append(
            f"Each subject, the tested one included, was cleaned and scaled by their own {own}, "
            f"without their targets. Nothing else was fitted or chosen on test data.{whole}"
        )
    elif source_saw_test(run):
        sentences.append("The stored decoder had been trained on some of the test trials.")
    else:
        sentences.append("Nothing was fitted or chosen on test data.")
    if not manifest.classes:
        sentences.append("Pearson's r pools a fold's test samples and is averaged over folds.")
    if not (audit := run.table("audit")).empty:
        sentences.append(_chance(audit))
    if versions := ", ".join(f"{name} {version}" for name, version in manifest.versions.items()):
        sentences.append(f"Software: {versions}.")
    return " ".join(sentences)


def _adapting(notes: list[Any]) -> list[str]:
    frozen = dict.fromkeys(note.reason for note in notes if note.item == FROZEN)
    sentences = [f"These layers were frozen: {layers}." for layers in frozen]
    if kept := list(dict.fromkeys(n.subject for n in notes if n.reason.startswith(KEPT))):
        sentences.append(f"It was kept unchanged for {listing(kept, 12)}, as labels did not help.")
    return sentences


def _rest(run: RunFolder) -> list[str]:
    used = "scoring" if "source" in run.config else "training and scoring"
    sentences = [
        f"Any time between two trials was shared between them, and included in {used}.",
        "Rest was the time outside the trials in which the measured hand was still for at least "
        "0.3 s, at its resting place if it had one.",
    ]
    if not run.table("audit").empty:
        sentences.append("The audit used the trials only.")
    return sentences


def _device(run: RunFolder) -> list[str]:
    """The stages that follow the model in a device's decoder."""
    predictions = run.table("predictions")
    device, is_stored = run.config["device"], "source" in run.config
    if (predictions["moving"] == predictions["valid"]).all():
        detector = "No detector of rest acted on the output."
    else:
        detector = (
            "A linear detector told rest from movement, from the last 4 s of EEG and the model's "
            "output, with one threshold to start and a lower one to stop. Where a long rest could "
            "pass for movement, a start also needed the EEG of an onset. At rest the output went "
            "to the resting place, or stayed where it was if there was none."
        )
        notes = run.table("notes")
        if len(notes) and (notes["item"] == "No detector of rest").any():
            detector += " Some fits had too little rest or movement to learn one."
    tighter = [
        f"{key}={value}"
        for key, value in flatten(device, "device.").items()
        if key != "device.enabled" and value != "null"
    ]
    return [
        detector,
        "The output was smoothed, and limited to the range and the speed of the training movements"
        + (f" ({', '.join(tighter)} where tighter)." if tighter else "."),
        "While the EEG was outside the range seen in training, it was marked as not valid, and a "
        "position was held or a velocity brought to zero.",
        *([] if is_stored else ["Thresholds and smoothing were chosen on the validation trials."]),
    ]


def _chance(audit: pd.DataFrame) -> str:
    how = "rotating each block's prediction in time, at four time scales"
    if audit["has_trials"].any():
        how = "rotating each trial's prediction in time"
    if audit["p_trial"].notna().any():
        how += ", and by re-pairing trials within runs"
    if "p_condition" in audit and audit["p_condition"].notna().any():
        how += " and within conditions"
    return (
        f"Chance was estimated by {how}. "
        "Within each subject the tests shared 5%, each with Holm's correction over the targets."
    )


def _descent(
    trainer: Mapping[str, Any], seed: int, manifest: Manifest, epochs: list[int]
) -> list[str]:
    """How a network was trained. One that keeps its last weights has noted its ``epochs``."""
    decay = f", weight decay {trainer['weight_decay']:g}" if trainer.get("weight_decay") else ""
    length = " or ".join(map(str, epochs)) or f"at most {trainer['max_epochs']}"
    stop = f"with early stopping on the validation loss (patience {trainer['patience']})"
    stop = "and kept its last weights" if epochs else stop
    sentences = [
        f"It was trained for {length} epochs (batch size {trainer['batch_size']}, learning rate "
        f"{trainer['lr']:g}{decay}, seed {seed}), {stop}."
    ]
    if manifest.on_crops or manifest.classes:
        what = (
            "the trials" if manifest.classes else "crops of the trials, with a loss at every step"
        )
        sentences.append(f"An epoch passed over {what}, in at least {FEWEST_STEPS} batches.")
    elif (share := trainer.get("epoch_fraction", 1)) < 1:
        sentences.append(
            f"An epoch was a random {100 * share:g}% of the training windows, but at least "
            f"{MIN_EPOCH_WINDOWS} of them, or all if there were fewer."
        )
    else:
        sentences.append("An epoch was one pass over the training windows.")
    if span := trainer.get("average_epochs"):
        sentences.append(
            "The weights that were validated and tested were an exponential moving average with "
            f"a time constant of up to {span:g} {'epoch' if span == 1 else 'epochs'}."
        )
    if manifest.refitted:
        return [
            *sentences,
            "It was then trained anew with the validation trials, for the chosen number of epochs.",
        ]
    return [*sentences, "The network was not refitted with the validation trials."]


def _skipped(notes: list[Any]) -> list[str]:
    """The steps that the settings ask for and the data did not allow."""
    distinct = dict.fromkeys((note.item, note.reason) for note in notes)
    return [f"{step} was {reason}." for step, reason in distinct if reason.startswith("skipped")]


def _band(low: float | None, high: float | None) -> str:
    if low and high:
        return f"{low:g}-{high:g} Hz band-pass"
    return f"{low:g} Hz high-pass" if low else f"{high:g} Hz low-pass" if high else ""


def _steps(recipe: Mapping[str, Any]) -> list[str]:
    wide = _band(recipe.get("highpass_hz"), recipe.get("lowpass_hz"))
    narrow = _band(*(recipe.get("band_hz") or (None, None)))
    design = "Hamming FIR"
    if recipe.get("band_filter") == "butterworth":
        design = f"Butterworth, order {recipe.get('band_order')}"
    references = {"average": "an average reference", "neighbours": "a reference to neighbours"}
    references["chosen"] = "a reference to the average of the inputs"
    removed = {"eyes": "eye", "eyes_muscle": "eye and muscle"}.get(recipe.get("ica", ""))
    steps = [
        wide and f"a {wide} filter",
        references.get(recipe.get("reference", "")),
        recipe.get("eog_regression") and "EOG regression",
        removed and f"ICA ({recipe.get('ica_method')}) to remove {removed} components",
        narrow and f"a {narrow} filter ({design})",
        recipe.get("align") == "euclidean" and "Euclidean alignment of each subject",
        recipe.get("zscore") and "z-scoring",
    ]
    return [step for step in steps if step]


def _split(split: Mapping[str, Any]) -> str:
    text = split["name"].replace("_", "-") + " cross-validation"
    if split["name"] == "all":
        text = "all the trials"
    elif split["name"] == "holdout":
        text = f"a held-out {split['test_fraction']:.0%} of the data, split by {split['by']}"
    elif split["name"] == "kfold":
        order = "shuffled" if split["shuffle"] else "contiguous"
        text = f"{split['n_folds']}-fold cross-validation ({order}, split by {split['by']})"
    return text + (f", repeated {split['repeats']} times" if split.get("repeats", 1) > 1 else "")
