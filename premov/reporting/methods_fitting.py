"""The methods paragraph on the model: what it estimated, where it began and how it was fitted."""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

from premov.config.settings import Training
from premov.evaluation.across_runs.run_settings import flatten
from premov.folds.windows import FEWEST_STEPS, MIN_EPOCH_WINDOWS
from premov.notes import AUGMENTATION, EPOCHS, FROZEN, KEPT, listing
from premov.reporting.methods_facts import RunFacts, arguments, counted, number, series
from premov.reporting.tested_time import is_device

_TARGETS = {
    "kinematics": "position, velocity and acceleration",
    "velocity_speed": "velocity and speed",
}
_USUAL = {"precision": "32-true", "devices": 1}  # which go without saying
_PRETRAINED = {
    "pretrained:imagery": "60 subjects of PhysioNet's EEG Motor Movement/Imagery Dataset "
    "(S020-S039, S050-S087, S090 and S091)"
}


def fitting(facts: RunFacts) -> Iterator[str]:
    config = facts.config
    yield from _model(facts)
    if facts.is_stored:
        yield f"The model came from {_source(facts, 'source')}, and no part of it was fitted again."
    else:
        if "adapted_from" in config:
            yield from _adapting(facts)
        elif facts.is_pool:
            yield "Each fold had one model for all its subjects."
        elif len(facts.subjects) > 1:
            yield "Each subject had a model of their own."
        if facts.tuned:
            yield _search(facts)
        yield from _solving(facts) if facts.was_solved else _descent(facts)
    if (n_members := config.get("ensemble", 1)) > 1 and (facts.is_stored or not facts.was_solved):
        yield f"The output was the mean of {n_members} networks, each trained from another seed."
    if is_device(facts.run):
        yield from _device(facts)


def _model(facts: RunFacts) -> Iterator[str]:
    config, manifest, recipe = facts.config, facts.manifest, facts.config["preprocess"]
    model = {"class" if key == "_target_" else key: v for key, v in config["model"].items()}
    name = f"The model {model['name']}{arguments(model)}"
    if manifest.classes:
        how = {"pairs_and_all": ", in pairs and all at once", "orthogonal": ", in orthogonal pairs"}
        problems = how.get(config.get("classify", {}).get("problems"), "")
        yield f"{name} told apart the classes {', '.join(manifest.classes)}{problems}."
        return
    targets = ", ".join(manifest.targets)
    if manifest.cues:
        targets = f"the cues ({targets}), with the rest between them,"
    elif (kind := config["target"]) != "position":  # which may as well be a force or an angle
        targets = f"{_TARGETS.get(kind, kind)} ({targets})"
    past = manifest.reads or f"the EEG at lags of 0 to {number(config['window']['lag_ms'])} ms"
    is_tuned = any(key.startswith(("window.", "model.history")) for key in facts.tuned)
    past += " (in the last fit)" if is_tuned and manifest.reads else ""
    yield f"{name} estimated {targets} from {past}."
    if gap_ms := config["window"].get("gap_ms"):
        yield f"That window ended {number(gap_ms)} ms before the sample that it predicted."
    if (cutoff := recipe.get("target_lowpass_hz")) and not manifest.cues:
        yield f"Targets were low-pass filtered at {cutoff:g} Hz, with no delay."
    if cutoff := recipe.get("smooth_hz"):
        yield f"The output was low-pass filtered at {cutoff:g} Hz."


def _source(facts: RunFacts, key: str) -> str:
    name = facts.config[key]["name"]
    data = _PRETRAINED.get(name) or facts.manifest.source_data
    return f"a stored decoder ({name})" + (f", which had been trained on {data}" if data else "")


def _adapting(facts: RunFacts) -> Iterator[str]:
    yield f"Each subject's fit started from {_source(facts, 'adapted_from')}."
    if facts.was_solved:
        yield "A penalty pulled the weights towards those of that decoder."
    else:
        yield f"Frozen layers: {' or '.join(facts.reasons(FROZEN)) or 'none'}."
    if kept := list(facts.noted(KEPT)["subject"].unique()):
        yield f"The stored weights were kept where labels did not help ({listing(kept, 12)})."
    yield "The controls were the same model without that decoder, and that decoder without labels."


def _search(facts: RunFacts) -> str:
    tune, metric = facts.config["tune"], "balanced accuracy" if facts.manifest.classes else "r"
    pruned = ", with median pruning" if tune["prune"] and not facts.was_solved else ""
    return (
        f"We tuned {series(facts.tuned)} anew in each fold, for the best validation {metric} "
        f"(Optuna's TPE sampler, {counted(tune['n_trials'], 'attempt')}{pruned}, seed "
        f"{facts.config['seed']}); the values given here won."
    )


def _solving(facts: RunFacts) -> Iterator[str]:
    trials = "training and validation trials together" if facts.manifest.refitted else ""
    yield f"The model has a closed form, and was fitted on the {trials or 'training trials'}."
    if facts.config["model"].get("alpha", 0) is None:
        yield "Its penalty was chosen by cross-validation within those trials."


def _descent(facts: RunFacts) -> Iterator[str]:
    config, manifest, trainer = facts.config, facts.manifest, facts.config["trainer"]
    yield _optimization(facts)
    callbacks = _callbacks(trainer.get("callbacks"))
    epochs = sorted(facts.reasons(EPOCHS), key=int)
    if epochs:
        length, stop = counted(series(epochs, "or"), "epoch"), "and kept its last weights"
    else:
        length = f"at most {counted(trainer['max_epochs'], 'epoch')}"
        stop = f"with early stopping on the validation loss (patience {trainer['patience']})"
        if any("EarlyStopping" in callback for callback in callbacks):
            stop = "or until its callback stopped it"
        if trainer.get("enable_checkpointing", True):
            stop += ", and kept the epoch with the lowest validation loss"
    is_few = manifest.on_crops or manifest.classes
    yield (
        f"The network was trained for {length} (batch size {'up to ' if is_few else ''}"
        f"{trainer['batch_size']}, model seed {config['seed']}), {stop}."
    )
    yield _epoch(facts)
    for used in facts.reasons(AUGMENTATION)[:3]:
        yield f"Training batches were augmented by {used}."
    if span := trainer.get("average_epochs"):
        yield (
            "The weights that were validated and tested were an exponential moving average with "
            f"a time constant of up to {counted(span, 'epoch')}."
        )
    if callbacks:
        yield f"Lightning also ran the callbacks {', '.join(callbacks)}."
    told = {"callbacks", *(f.name for f in fields(Training))} - _USUAL.keys()
    if further := arguments(
        {k: v for k, v in trainer.items() if k not in told and v != _USUAL.get(k)}
    ):
        yield f"Lightning's Trainer had further arguments{further}."
    if manifest.refitted:
        anew = "from the stored decoder again" if "adapted_from" in config else "anew"
        yield (
            f"The network was then trained {anew} with the validation trials, for the chosen "
            "number of epochs."
        )
    else:
        yield "The network was not refitted with the validation trials."


def _optimization(facts: RunFacts) -> str:
    """As `configured_module` fills in the keys. The first release had AdamW and MSE, and no key."""
    config, trainer = facts.config, facts.config["trainer"]
    optimizer = dict(config.get("optimizer", {"name": "AdamW", "weight_decay": None}))
    optimizer["lr"] = config.get("adapt", {}).get("lr") or optimizer.get("lr") or trainer["lr"]
    if optimizer.get("weight_decay", 0) is None:
        optimizer["weight_decay"] = trainer.get("weight_decay")
    loss = config.get("loss", {"name": "mse", "_target_": "MSELoss"})
    scheduler = dict(config.get("scheduler", {}))
    if scheduler.get("T_max", 0) is None:
        scheduler["T_max"] = trainer["max_epochs"]
    scaling = (
        "z-scored" if config["preprocess"].get("target_scaling") == "zscore" else "min-max scaled"
    )
    minimised = f"{_made(loss)} on {scaling} targets"
    if facts.manifest.classes:
        minimised = "cross-entropy" if loss["name"] == "mse" else _made(loss)
    schedule = f", on the schedule {_made(scheduler)}" if "_target_" in scheduler else ""
    return f"Training minimised {minimised} with {_made(optimizer)}{schedule}."


def _made(options: Mapping[str, Any]) -> str:
    """A class with its arguments. Its ``name`` is only a label."""
    return str(options.get("_target_") or options["name"]).rpartition(".")[2] + arguments(options)


def _callbacks(options: Any) -> list[str]:
    """They may be one, a list, or named."""
    if isinstance(options, Mapping):
        return [_made(options)] if "_target_" in options else _callbacks(list(options.values()))
    return (
        [words for one in options for words in _callbacks(one)] if isinstance(options, list) else []
    )


def _epoch(facts: RunFacts) -> str:
    share = facts.config["trainer"].get("epoch_fraction", 1)
    if facts.manifest.classes or facts.manifest.on_crops:
        what = "the" if facts.manifest.classes else "crops, with a loss at every step, of the"
        return f"An epoch passed over {what} training trials, in at least {FEWEST_STEPS} batches."
    if share == 1:
        return "An epoch was one pass over the training windows."
    part = f"share ({share})" if isinstance(share, str) else f"{100 * share:g}%"
    return (
        f"An epoch was a random {part} of the training windows, but at least {MIN_EPOCH_WINDOWS} "
        "of them, or all if there were fewer."
    )


def _device(facts: RunFacts) -> Iterator[str]:
    """The stages that follow the model in a device's decoder."""
    predictions = facts.run.table("predictions")
    if (predictions["moving"] == predictions["valid"]).all():
        yield "No detector of rest acted on the output."
    else:
        yield (
            "A linear detector told rest from movement, from the last 4 s of EEG and the model's "
            "output, with one threshold to start and a lower one to stop. Where a long rest could "
            "pass for movement, a start also needed the EEG of an onset. At rest the output went "
            "to the resting place, or stayed where it was if there was none."
        )
        if facts.reasons("No detector of rest"):
            yield "Some fits had too little rest or movement to learn one."
    keys = flatten(facts.config["device"], "device.")
    tighter = [f"{k}={v}" for k, v in keys.items() if k != "device.enabled" and v != "null"]
    yield (
        "The output was smoothed, and limited to the range and the speed of the training movements"
        + (f" ({', '.join(tighter)} where tighter)." if tighter else ".")
    )
    yield (
        "While the EEG was outside the range seen in training, it was marked as not valid, and a "
        "position was held or a velocity brought to zero."
    )
    if not facts.is_stored:
        yield "Thresholds and smoothing were chosen on the validation trials."
