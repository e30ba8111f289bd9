"""A run's methods paragraph, written from its settings, its manifest and its notes.

The sentences follow a paper's order: data, preprocessing, model and training, then evaluation.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import pandas as pd

from premov.compat import Legacy
from premov.config.classes import outermost_targets, user_classes
from premov.config.settings import CROSS_ENTROPY, TrainerSettings, resolve_training
from premov.config.typed import with_changes
from premov.evaluation.across_runs.run_settings import flatten
from premov.evaluation.audit.verdicts import MIN_R
from premov.evaluation.best_trials import winners
from premov.folds.windows import MIN_EPOCH_STEPS, MIN_EPOCH_WINDOWS
from premov.notes import Code, listing
from premov.reporting.comparison_captions import KINEMATICS
from premov.reporting.data_changes import read_changes, summarise
from premov.reporting.run_properties import has_rest_included, is_device, source_saw_test
from premov.storage.run_folder import Manifest, RunFolder, find_notes

_DATASETS = {
    "iackd": "the Intention-Action Conflict EEG-Hand Kinematics Dataset (IACKD)",
    "physionet": "PhysioNet's EEG Motor Movement/Imagery Dataset",
    "way_eeg_gal": "WAY-EEG-GAL",
}

_REFERENCES = {
    "average": "an average reference",
    "chosen": "a reference to the average of the inputs",
    "neighbours": "a reference to each channel's two neighbours",
}
_SKIPPED = {
    Code.EOG_REGRESSION_SKIPPED: "EOG regression was skipped: there is no EOG channel",
    Code.ICA_SKIPPED: "ICA eye removal was skipped: no EOG or frontal channel",
    Code.TIME_COURSE_SKIPPED: "The accuracy over time was not computed",
    Code.BLOCK_SPLIT_SKIPPED: "The split by block was skipped: a class lay in too few blocks",
}
_INTERPOLATED = (Code.CHANNELS_INTERPOLATED, Code.CHANNEL_FAILS_LATER)
_METRICS = {
    "r_trial": "r within trials",
    "r2": "R²",
    "rmse": "RMSE",
    "balanced_accuracy": "balanced accuracy",
}
_TIME_ZERO = {"start": "its start", "end": "its end", "target": "the hand's arrival"}
_TRAINER_DEFAULTS = {"precision": "32-true", "devices": 1}  # not worth a mention
_PRETRAINED = {
    "pretrained:imagery": "60 subjects of PhysioNet's EEG Motor Movement/Imagery Dataset "
    "(S020-S039, S050-S087, S090 and S091)"
}


@dataclass(frozen=True, eq=False)
class RunFacts:
    """What the paragraph needs to know of a run.

    In ``config``, each ``tuned`` key has its best value, or a description if the studies chose
    different ones. ``training`` holds, in the same way, the settings that the networks were really
    trained with. ``was_solved`` is whether no network was trained.
    """

    run: RunFolder
    config: dict[str, Any]
    manifest: Manifest
    notes: pd.DataFrame
    subjects: list[str]
    tuned: list[str]
    was_solved: bool
    training: dict[str, Any]

    @classmethod
    def of(cls, run: RunFolder) -> "RunFacts":
        best = list(winners(run).values())
        keys = best[0] if best else ()
        tuned = {key: _summary([study[key] for study in best]) for key in keys}
        # The preprocessing is described step by step, so it is that of the last study.
        recipe = {key: best[-1][key] for key in keys if key.startswith("preprocess.")}
        config = with_changes(run.config, tuned | recipe)
        manifest = run.manifest
        used = manifest.training or [resolve_training(config, bool(manifest.classes))]
        notes = run.table("notes").reindex(columns=["subject", "kind", "item", "reason"])
        subjects = list(run.table("results")["subject"].unique())
        return cls(
            run,
            config,
            manifest,
            notes.astype(str),
            subjects,
            tuned=list(tuned),
            was_solved=run.table("curves").empty,
            training=_merged(used, digits=4 if tuned else 17),
        )

    @property
    def is_stored(self) -> bool:
        """Return whether a stored decoder was scored, and nothing was trained."""
        return "source" in self.config

    @property
    def is_pool(self) -> bool:
        is_across = self.config["split"]["name"] == "leave_one_subject_out"
        return bool(self.config["pool"] or is_across) and not self.is_stored

    @property
    def checks_eeg(self) -> bool:
        return bool(self.config["preprocess"]["checks"])

    def has(self, code: Code) -> bool:
        return bool(find_notes(self.run, code))

    def fields(self, code: Code) -> list[Mapping[str, Any]]:
        """Return the distinct fields of the notes with this code."""
        notes = dict.fromkeys(note for _, note in find_notes(self.run, code))
        return [note.fields for note in notes]

    def subjects_with(self, code: Code) -> list[str]:
        return list(dict.fromkeys(subject for subject, _ in find_notes(self.run, code)))


def methods_paragraph(run: RunFolder) -> str:
    """Describe how a run's scores were obtained, as a paragraph for a paper."""
    facts = RunFacts.of(run)
    sources = list(_sources(facts.config["data"]))
    names = list(dict.fromkeys(map(_source_name, sources)))
    is_iackd = any(data["name"] == "iackd" and "_target_" not in data for data in sources)
    pieces = _series([_counted(n, piece) for piece, n in facts.manifest.pieces.items()])
    sentences = [
        f"We analysed {'simulated ' if facts.manifest.simulated else ''}recordings of "
        f"{_counted(len(facts.subjects), 'subject')} from {_series(names)}"
        f"{f', with {pieces} in all' if pieces else ''}.",
        *_preprocessing(facts, was_filtered=is_iackd),
        *_check_settings(facts),
        *_data_changes(facts),
        *_fitting(facts),
        *_evaluation(facts),
    ]
    if versions := [f"{name} {version}" for name, version in facts.manifest.versions.items()]:
        sentences.append(f"Software: {', '.join(versions)}.")
    return " ".join(sentences)


def _sources(data: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    """Yield the settings of each dataset, unpacking ``data=several``."""
    if data["name"] == "several" and "_target_" not in data:
        for source in data["sources"]:
            yield from _sources(source)
    else:
        yield data


def _source_name(data: Mapping[str, Any]) -> str:
    name = data["name"]
    if "_target_" in data:
        return f"data={name}"
    if name == "simulated":
        keys = [f"{key} {data[key]}" for key in ("task", "strength", "seed") if key in data]
        return f"premov's simulator ({', '.join(keys)})"
    if name == "moabb":
        return f"{data['dataset']} in MOABB"
    runs = f" (runs {', '.join(map(str, data['runs']))})" if name == "physionet" else ""
    return _DATASETS.get(name, f"data={name}") + runs


def _preprocessing(facts: RunFacts, was_filtered: bool) -> Iterator[str]:
    """Describe the preprocessing. ``was_filtered`` marks IACKD, which is already non-causal."""
    recipe, manifest = facts.config["preprocess"], facts.manifest
    if was_filtered:
        yield (
            "IACKD's authors had already applied a zero-phase 0.1-30 Hz filter, ICA, an average "
            "reference and a baseline, so its samples hold later EEG, and no score on it is causal."
        )
    if not facts.has(Code.PREPROCESSING_UNKNOWN):
        steps = [*_filters(recipe, manifest.raw_sfreq, manifest.sfreq), *_spatial_steps(recipe)]
        yield f"Preprocessing consisted of {_series(steps) or 'no steps'}."
    else:
        yield "The stored decoder does not record its preprocessing."
    if facts.has(Code.NO_ALIGNMENT):
        yield "That alignment was the mean over the training subjects, and not subject-specific."
    for code, sentence in _SKIPPED.items():
        if subjects := facts.subjects_with(code):
            is_all_subjects = set(subjects) >= set(facts.subjects) or facts.is_pool
            yield sentence + ("." if is_all_subjects else f" ({listing(subjects, 12)}).")
    phase = f"{'Our own filters' if was_filtered else 'Filters'} were "
    phase += "causal" if recipe["causal"] else "zero-phase"
    if manifest.classes:
        yield from _eeg_epochs(facts)
        yield f"{phase}, and ran on each epoch alone."
    elif not (manifest.lookahead_ms or any(_filters(recipe, manifest.raw_sfreq, manifest.sfreq))):
        if not was_filtered:
            yield "No estimate read a later sample."
    elif manifest.lookahead_ms > 0:
        yield f"{phase}, and each estimate read up to {manifest.lookahead_ms:.0f} ms of later EEG."
    else:
        yield f"{phase}." if was_filtered else f"{phase}, and no estimate read a later sample."
    yield from _channels(facts)
    if n_excluded := len(facts.notes.query("kind == 'trial'").drop_duplicates(["subject", "item"])):
        yield f"We excluded {_counted(n_excluded, 'trial')} as unusable."


def _filters(recipe: Mapping[str, Any], raw_sfreq: float, sfreq: float) -> Iterator[str]:
    """Describe the filters of `design_filters`. ``raw_sfreq`` is 0 if the run did not record it."""
    lowpass_hz, is_resampled = recipe["lowpass_hz"], raw_sfreq not in (0, sfreq)
    if is_resampled:
        lowpass_hz = min(lowpass_hz or sfreq, 0.4 * min(raw_sfreq, sfreq))
    elif lowpass_hz and lowpass_hz >= sfreq / 2:
        lowpass_hz = None
    if band := _band(recipe["highpass_hz"], lowpass_hz):
        yield f"{band} filtering ({'Butterworth' if recipe['causal'] else 'Hamming FIR'})"
    if is_resampled:
        yield f"resampling to {sfreq:g} Hz"
    if band := _band(*recipe["band_hz"]):
        is_fir = recipe["band_filter"] != "butterworth"
        design = "Hamming FIR" if is_fir else f"Butterworth, order {recipe['band_order']}"
        yield f"{band} filtering ({design})"


def _band(low: float | None, high: float | None) -> str:
    if low and high:
        return f"{low:g}-{high:g} Hz band-pass"
    if low:
        return f"{low:g} Hz high-pass"
    return f"{high:g} Hz low-pass" if high else ""


def _spatial_steps(recipe: Mapping[str, Any]) -> list[str]:
    """List the spatial steps, in the order of `fit_spatial`."""
    reference = recipe["reference"]
    removed = {"eyes": "eye", "eyes_muscle": "eye and muscle"}.get(recipe["ica"])
    method = "Picard" if recipe["ica_method"] == "picard" else "Infomax"
    steps = [
        recipe["eog_regression"] and "EOG regression",
        reference == "average" and _REFERENCES[reference],
        removed and f"ICA (extended {method}) to remove {removed} components",
        reference in ("chosen", "neighbours") and _REFERENCES[reference],
        recipe["align"] == "euclidean" and "Euclidean alignment",
        recipe["zscore"] and "z-scoring",
    ]
    return [step for step in steps if step]


def _eeg_epochs(facts: RunFacts) -> Iterator[str]:
    classify = facts.config["classify"]
    spans = [f"{f['start_s']:.3f} to {f['stop_s']:.3f} s" for f in facts.fields(Code.EPOCH_SPAN)]
    if spans:
        zero = _TIME_ZERO[classify["align"]]
        yield f"Each trial gave one epoch, from {' or '.join(spans[:6])} relative to {zero}."
    if limit_uv := classify["reject_uv"]:
        yield f"Epochs that deviated by over {limit_uv:g} µV from their mean were rejected."
    if classify["labels"] == "direction":
        yield f"A trial's class was the nearest of {classify['n_directions']} directions of reach."


def _channels(facts: RunFacts) -> Iterator[str]:
    manifest, recipe = facts.manifest, facts.config["preprocess"]
    names, sizes = manifest.channels, sorted(manifest.channel_counts)
    inputs = f"{_counted(len(names), 'channel')} ({listing(names, 32)}) at {manifest.sfreq:g} Hz"
    if len(sizes) > 1:
        size = sizes[0] if sizes[0] == sizes[-1] else f"{sizes[0]} to {sizes[-1]}"
        yield f"The inputs were each subject's usable channels ({size}) at {manifest.sfreq:g} Hz."
    elif sizes or recipe["channels"] or len(facts.run.checkpoints) < 2:
        yield f"The inputs were {inputs}."
    else:
        yield f"Each subject had their own channels. Those of {facts.subjects[-1]} were {inputs}."
    if excluded := recipe["exclude"]:
        yield f"We excluded {listing(excluded, 12)}."
    interpolated: dict[str, list[str]] = defaultdict(list)
    notes = find_notes(facts.run, *_INTERPOLATED)
    for subject, note in notes:
        interpolated[subject] += str(note.fields["channels"]).split(", ")
    by_subject = [
        f"{subject}: {listing(list(dict.fromkeys(channels)), 6)}"
        for subject, channels in interpolated.items()
    ]
    if by_subject:
        more = f"; and for {len(by_subject) - 6} more" if len(by_subject) > 6 else ""
        yield (
            "Missing or bad channels were interpolated by spherical splines "
            f"({'; '.join(by_subject[:6])}{more})."
        )


def _check_settings(facts: RunFacts) -> Iterator[str]:
    """Say where the user overruled the checks."""
    data = facts.config["data"]
    sources = [data, *_sources(data)] if data["name"] == "several" else [data]
    for source in sources:
        scope = "" if source is data else f" for {_source_name(source)}"
        if not source.get("checks", True):
            yield f"The targets and their times were not checked{scope} (data.checks=false)."
            continue
        repair = source.get("repair")  # a user's own Dataset may mean something else by it
        for name, choice in repair.items() if isinstance(repair, Mapping) else ():
            key = f"data.repair.{name}={str(choice).lower()}"
            if choice is not None:
                state = "forced wherever its check applied" if choice else "turned off"
                yield f"A repair was {state}{scope} ({key})."
    if not facts.checks_eeg:
        yield "No channel, segment or run was judged by its signal (preprocess.checks=false)."


def _data_changes(facts: RunFacts) -> list[str]:
    """Summarise the changes to the data, except those that `_preprocessing` has described."""
    return summarise(
        change
        for change in read_changes([facts.run])
        if change.note.kind != "trial" and change.note.code not in _INTERPOLATED
    )


def _fitting(facts: RunFacts) -> Iterator[str]:
    """Describe the model, and how it was trained, solved or adapted."""
    config = facts.config
    yield from _model(facts)
    if facts.is_stored:
        source = _stored_decoder(facts, "source")
        yield f"The model came from {source}, and no part of it was fitted again."
    else:
        if "adapted_from" in config:
            yield from _adapting(facts)
        elif facts.is_pool:
            yield "Each fold had one model for all its subjects."
        elif len(facts.subjects) > 1:
            yield "Each subject had a model of their own."
        if facts.tuned:
            yield _search(facts)
        yield from _solving(facts) if facts.was_solved else _training(facts)
    if (n_members := config["ensemble"]) > 1 and (facts.is_stored or not facts.was_solved):
        yield f"The output was the mean of {n_members} networks, each trained from another seed."
    if is_device(facts.run):
        yield from _device(facts)


def _model(facts: RunFacts) -> Iterator[str]:
    config, manifest, recipe = facts.config, facts.manifest, facts.config["preprocess"]
    model = {"class" if key == "_target_" else key: v for key, v in config["model"].items()}
    if isinstance(model.get("recipe"), Mapping):  # described with the training
        del model["recipe"]
    name = f"The model {model['name']}{_arguments(model)}"
    if manifest.classes:
        problem_names = {
            "pairs_and_all": ", in pairs and all at once",
            "orthogonal": ", in orthogonal pairs",
        }
        problems = problem_names.get(config["classify"]["problems"], "")
        yield f"{name} classified {', '.join(manifest.classes)}{problems}."
        return
    targets = ", ".join(manifest.targets)
    if manifest.cues:
        targets = f"the cues ({targets}), with the rest between them,"
    elif (kind := config["target"]) != "position":  # "position" may also be a force or an angle
        targets = f"{KINEMATICS.get(kind, kind)} ({targets})"
    signal = "input features" if config["preprocess"]["inputs"] == "features" else "EEG"
    lag_ms = _number(config["window"]["lag_ms"])
    inputs = manifest.reads or f"the {signal} at lags of 0 to {lag_ms} ms"
    is_tuned = any(key.startswith(("window.", "model.history")) for key in facts.tuned)
    if is_tuned and manifest.reads:
        inputs += " (in the last fit)"
    yield f"{name} estimated {targets} from {inputs}."
    if gap_ms := config["window"]["gap_ms"]:
        yield f"That window ended {_number(gap_ms)} ms before the sample that it predicted."
    if (cutoff := recipe["target_lowpass_hz"]) and not manifest.cues:
        yield f"Targets were low-pass filtered at {cutoff:g} Hz, with no delay."
    if cutoff := recipe["smooth_hz"]:
        yield f"The output was low-pass filtered at {cutoff:g} Hz."


def _stored_decoder(facts: RunFacts, key: str) -> str:
    name = facts.config[key]["name"]
    data = _PRETRAINED.get(name) or facts.manifest.source_data
    return f"a stored decoder ({name})" + (f", which had been trained on {data}" if data else "")


def _adapting(facts: RunFacts) -> Iterator[str]:
    yield f"Each subject's fit started from {_stored_decoder(facts, 'adapted_from')}."
    if facts.was_solved:
        yield "A penalty shrank the weights towards those of that decoder."
    else:
        frozen = [fields["layers"] for fields in facts.fields(Code.FROZEN_LAYERS)]
        yield f"Frozen layers: {' or '.join(frozen) or 'none'}."
    if kept := facts.subjects_with(Code.SOURCE_KEPT):
        yield f"The stored weights were kept where labels did not help ({listing(kept, 12)})."
    if facts.fields(Code.NEW_OUTPUT_LAYER):
        yield "It had been pretrained without labels. The control was the same model without it."
        return
    yield "The controls were the same model without that decoder, and that decoder without labels."


def _search(facts: RunFacts) -> str:
    tune = facts.config["tune"]
    metric = tune["metric"] or ("balanced_accuracy" if facts.manifest.classes else "r")
    is_joint = tune["scope"] == "all" and len(facts.subjects) > 1 and not facts.is_pool
    how = [f"Optuna's {_optuna_name(tune['sampler'], 'Sampler')} sampler"]
    how.append(_counted(tune["n_trials"], "trial"))
    if tune["timeout_min"] or "Grid" in how[0]:  # either may end a study sooner
        how[-1] = f"at most {how[-1]}"
    if tune["timeout_min"]:
        how.append(f"a budget of {tune['timeout_min']:g} min in all")
    if tune["prune"] and (is_joint or not (facts.was_solved or metric in ("r2", "rmse"))):
        default = "Wilcoxon" if is_joint else "median"
        name = _optuna_name(tune["pruner"], "Pruner") if tune["pruner"] else default
        how.append(f"with {name} pruning")
    whose = ", averaged over subjects, who all got the same values" if is_joint else ""
    text = (
        f"We tuned {_series(facts.tuned)} anew in each fold, for the best validation "
        f"{_METRICS.get(metric, metric)}{whose} ({', '.join(how)}, seed {facts.config['seed']}); "
        "the best values are given here."
    )
    best = list(winners(facts.run).values())
    for key in facts.tuned:
        if key.startswith("preprocess.") and any(study[key] != best[-1][key] for study in best):
            values = _summary([study[key] for study in best])
            text += f" The preprocessing above is the last fit's; in all, {key} was {values}."
    return text


def _optuna_name(options: Mapping[str, Any], kind: str) -> str:
    return str(options["_target_"]).rpartition(".")[2].removesuffix(kind)


def _solving(facts: RunFacts) -> Iterator[str]:
    trials = "training trials"
    if facts.manifest.refitted:
        trials = "training and validation trials together"
    if user_classes(facts.config["model"]):
        yield f"The model was fitted by its own solver on the {trials}."
        if subsamples := facts.fields(Code.WINDOWS_SUBSAMPLED):
            count = max(fields["count"] for fields in subsamples)
            yield f"It was given at most {count} evenly spaced windows of them."
        return
    yield f"The model has a closed form, and was fitted on the {trials}."
    for key, chosen in {"alpha": "penalty", "n_components": "number of components"}.items():
        if facts.config["model"].get(key, 0) is None:
            yield f"Its {chosen} was chosen by cross-validation within those trials."


def _training(facts: RunFacts) -> Iterator[str]:
    config, manifest, trainer = facts.config, facts.manifest, facts.training["trainer"]
    yield _optimization(facts)
    callbacks = list(outermost_targets(trainer.get("callbacks")))
    epochs = sorted(fields["n_epochs"] for fields in facts.fields(Code.FIXED_EPOCHS))
    if epochs:
        length = _counted(_series(list(map(str, epochs)), "or"), "epoch")
        stop = "and kept its last weights"
    else:
        length = f"at most {_counted(trainer['max_epochs'], 'epoch')}"
        stop = f"with early stopping on the validation loss (patience {trainer['patience']})"
        if "EarlyStopping" in str([callbacks, facts.fields(Code.OWN_HOOKS)]):
            stop = "or until its callback stopped it"
        elif str(trainer["patience"]) == str(trainer["max_epochs"]):
            length, stop = _counted(trainer["max_epochs"], "epoch"), "with no early stopping"
        if trainer.get("enable_checkpointing", True):
            stop += ", and kept the epoch with the lowest validation loss"
    may_shrink_batch = manifest.on_crops or manifest.classes
    yield (
        f"The network was trained for {length} (batch size {'up to ' if may_shrink_batch else ''}"
        f"{trainer['batch_size']}, model seed {config['seed']}), {stop}."
    )
    yield _training_epoch(facts)
    if facts.has(Code.WHITENED):
        on = "as in the source" if "adapted_from" in config else "fitted without the test trials"
        yield f"The channels were whitened by ZCA with shrinkage, {on}."
    for used in facts.fields(Code.AUGMENTATION)[:3]:
        yield f"Training batches were augmented by {used['transforms']}."
    if span := trainer["average_epochs"]:
        yield (
            "The weights that were validated and tested were an exponential moving average with "
            f"a time constant of up to {_counted(span, 'epoch')}."
        )
    if callbacks:
        names = ", ".join(map(_class_with_arguments, callbacks))
        yield f"Lightning also ran the callbacks {names}."
    described = {"callbacks", *(f.name for f in fields(TrainerSettings))} - _TRAINER_DEFAULTS.keys()
    undescribed = {
        key: value
        for key, value in trainer.items()
        if key not in described and value != _TRAINER_DEFAULTS.get(key)
    }
    if further := _arguments(undescribed):
        yield f"Lightning's Trainer had further arguments{further}."
    yield from _refit(facts)


def _refit(facts: RunFacts) -> Iterator[str]:
    if not facts.manifest.refitted:
        yield "The network was not refitted with the validation trials."
        return
    starts = {fields["start"] for fields in facts.fields(Code.REFIT_START)}
    fraction = facts.training["trainer"].get("refit_fraction")
    if starts != {"the best"}:
        anew = "from the stored decoder again" if "adapted_from" in facts.config else "anew"
        yield (
            f"The network was then trained {anew} with the validation trials, for the chosen "
            "number of epochs."
        )
    if "the best" in starts:
        opening = "Training then"
        if len(starts) > 1:
            opening = f"Where that number was above {fraction} of the maximum, training instead"
        is_own_rate = "configure_optimizers" in str(facts.fields(Code.OWN_HOOKS))
        rate = "" if is_own_rate else f", at {fraction} of the learning rate"
        yield (
            f"{opening} went on from the kept weights with the validation trials included, for "
            f"{fraction} of the chosen epochs{rate}."
        )


def _optimization(facts: RunFacts) -> str:
    optimizer, scheduler, loss = (facts.training[k] for k in ("optimizer", "scheduler", "loss"))
    is_zscored = facts.config["preprocess"]["target_scaling"] == "zscore"
    minimised = (
        f"{_class_with_arguments(loss)} on {'z-scored' if is_zscored else 'min-max scaled'} targets"
    )
    if facts.manifest.classes:
        minimised = "cross-entropy" if loss == CROSS_ENTROPY else _class_with_arguments(loss)
    schedule = (
        f", on the schedule {_class_with_arguments(scheduler)}" if "_target_" in scheduler else ""
    )
    method = f"{_class_with_arguments(optimizer)}{schedule}"
    hooks = " ".join(fields["hooks"] for fields in facts.fields(Code.OWN_HOOKS))
    if "training_step" in hooks:
        minimised = "the model's own loss"
    if "configure_optimizers" in hooks:
        method = "its own optimizer"
    return f"Training minimised {minimised} with {method}."


def _class_with_arguments(options: Mapping[str, Any]) -> str:
    """Format a class with its arguments. The key ``name`` is only a label."""
    paths = str(options.get("_target_") or options["name"]).split(" or ")  # if studies differ
    return " or ".join(path.rpartition(".")[2] for path in paths) + _arguments(options)


def _training_epoch(facts: RunFacts) -> str:
    share = facts.training["trainer"]["epoch_fraction"]
    if facts.manifest.classes or facts.manifest.on_crops:
        what = "the" if facts.manifest.classes else "crops, with a loss at every step, of the"
        return (
            f"An epoch passed over {what} training trials, in at least {MIN_EPOCH_STEPS} batches."
        )
    if share == 1:
        return "An epoch was one pass over the training windows."
    part = f"share ({share})" if isinstance(share, str) else f"{100 * share:g}%"
    return (
        f"An epoch was a random {part} of the training windows, but at least {MIN_EPOCH_WINDOWS} "
        "of them, or all if there were fewer."
    )


def _device(facts: RunFacts) -> Iterator[str]:
    """Describe the stages that follow the model in a device's decoder."""
    predictions = facts.run.table("predictions")
    if (predictions["moving"] == predictions["valid"]).all():
        yield "No rest detector acted on the output."
    else:
        yield (
            "A linear detector separated rest from movement, from the last 4 s of EEG and the "
            "model's output, with hysteresis between its two thresholds. Where a long rest could "
            "be mistaken for movement, a start also required onset-related EEG. At rest the output "
            "returned to the rest position, or was held if there was none."
        )
        if facts.has(Code.NO_DETECTOR):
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


def _evaluation(facts: RunFacts) -> Iterator[str]:
    """Describe the split, the metrics, the audit and the importance analysis."""
    audit = facts.run.table("audit")
    if has_rest_included(facts.run):
        used = "scoring" if facts.is_stored else "training and scoring"
        yield f"Any time between two trials was shared between them, and included in {used}."
        yield (
            "Rest was the time outside the trials in which the measured hand was still for at "
            "least 0.3 s, at its rest position if it had one."
        )
    yield from _split(facts, audit)
    yield from _use_of_test_data(facts)
    if facts.config["score_uncleaned"] and not facts.is_stored:
        yield "A second fit, with no ICA and no EOG regression, was scored beside it."
    if facts.manifest.classes:
        yield from _chance(facts)
    elif facts.run.table("results").query("split == 'test'")["fold"].nunique() > 1:
        yield "Pearson's r pools a fold's test samples, and is averaged over folds."
    else:
        yield "Pearson's r pools each subject's test samples."
    if not audit.empty:
        yield from _audit(facts, audit)
    if not (importance := facts.run.table("importance")).empty:
        parts = {"channel": "a channel", "band": "a band", "lag": "a range of lags"}
        replaced = [words for kind, words in parts.items() if (importance["kind"] == kind).any()]
        yield (
            f"Importance was the drop in r on held-out trials when {_series(replaced, 'or')} was "
            "replaced by a time-shifted copy, with 95% intervals by the jackknife over "
            "ten stretches of each subject's EEG, and by Student's t across subjects for a group."
        )


def _split(facts: RunFacts, audit: pd.DataFrame) -> Iterator[str]:
    split, name = facts.config["split"], facts.config["split"]["name"]
    pieces = list(facts.manifest.pieces)
    if not pieces and "has_trials" in audit:  # the run did not count them
        pieces = ["trial" if has_trials else "block" for has_trials in audit["has_trials"].unique()]
    if "block" in pieces:
        yield "Recordings without trials were cut into blocks of at most 30 s, with gaps between."
    units = " or ".join(f"{piece}s" for piece in pieces) or "trials or blocks"
    if split["by"] == "block":
        units = "blocks of trials"
    is_shuffled = name in ("holdout", "kfold") and split["shuffle"]
    order = "shuffled" if is_shuffled else "contiguous"
    if is_shuffled and facts.manifest.classes:
        order += ", stratified"
    if name == "all":
        tested = f"all the {units}"
    elif name == "holdout":
        share = f"{100 * split['test_fraction']:g}% of each subject's {units}"
        tested = f"a random {share}" if is_shuffled else f"the last {share}"
    elif name == "kfold":
        folds = f"{split['n_folds']}{' folds' if facts.is_stored else '-fold cross-validation'}"
        tested = f"{folds} over each subject's {units} ({order})"
    else:
        left_out = "run" if name == "leave_one_run_out" else "subject"
        tested = f"each {left_out} in turn" + ("" if facts.is_stored else ", left out of training")
    if is_shuffled and split["repeats"] > 1:
        tested += f", drawn {split['repeats']} times"
    if facts.config.get("command") == "explain":
        tested += ", excluding those that the decoder had been trained on"
    seed = f" (split seed {split['seed']})"
    yield f"Scores come from {tested}{seed if facts.is_stored and is_shuffled else ''}."
    if name == "leave_one_subject_out":
        yield "A tested subject's first minute, or first half if that was less, was not scored."
    if facts.is_stored:
        return
    if minutes := split["train_minutes"]:
        yield f"Of the rest, only each subject's first {_counted(minutes, 'minute')} could be used."
    by_subject = facts.is_pool and split["val_subjects"] and len(facts.subjects) > 1
    if name == "leave_one_subject_out":
        by_subject = len(facts.subjects) > 2
    yield (
        f"Of the training {'subjects' if by_subject else units}, a random "
        f"{100 * split['val_fraction']:g}% (at least one) were held out for validation{seed}."
    )
    if facts.has(Code.SAMPLES_NEAR_HELD_OUT):
        yield "Training samples whose window came near a held-out trial were dropped."
    for note in facts.fields(Code.HELD_OUT_READS_TRAINING):
        yield (
            f"In some fits, there were too few trials to keep a whole window between training and "
            f"{note['split']} trials, so {note['split']} windows read EEG that was trained on."
        )
    if facts.has(Code.TRAINING_READS_VALIDATION):
        yield (
            "In some fits, there were too few trials to keep training windows out of the "
            "validation trials, so the validation scores are optimistic."
        )


def _use_of_test_data(facts: RunFacts) -> Iterator[str]:
    config, recipe = facts.config, facts.config["preprocess"]
    is_across = config["split"]["name"] == "leave_one_subject_out"
    if source_saw_test(facts.run):
        yield "The stored decoder had been trained on some of the test trials."
    if facts.is_stored:
        marked = "that fixed rules marked as not EEG"
        marked = marked if recipe["checks"] else "that were missing or annotated as bad"
        yield f"Segments {marked} were not scored."
        return
    if is_across:
        saw_all = Legacy.CLEANED_ON_ALL_EEG in facts.manifest.legacy and recipe["align"] == "none"
        yield (
            "Each subject, the tested one included, was cleaned and scaled by their own EEG"
            f"{'' if saw_all else ' (if tested, that first minute)'}, without their targets."
        )
    else:
        yield "Any cleaning and scaling was fitted on each subject's training and validation data."
        if facts.is_pool and len(facts.subjects) > 1 and recipe["align"] == "none":
            yield "The training subjects were tested with the mean of these steps."
    if not source_saw_test(facts.run):
        yield f"Nothing {'else ' if is_across else ''}was fitted on test data."
    by_first_minute = recipe["fill_in"] or "adapted_from" in config
    if not facts.checks_eeg:
        return
    if by_first_minute and not facts.is_pool and not facts.manifest.classes:
        yield (
            "Fixed rules, which read no target, found bad channels in each subject's first minute, "
            "and bad segments in all the EEG, including the test data."
        )
    else:
        yield (
            "Fixed rules, which read no target, found bad channels and segments in all the EEG, "
            "so test EEG influenced which were excluded."
        )


def _chance(facts: RunFacts) -> Iterator[str]:
    metrics = set(facts.run.table("results")["metric"])
    yield (
        "Accuracy was tested at 5% against the majority-class rate, by the binomial distribution, "
        "and balanced accuracy against chance, by its normal approximation."
    )
    classify = facts.config["classify"]
    if "accuracy_by_block" in metrics:
        yield f"It was also measured on up to {classify['block_folds']} folds of blocks or runs."
    if not facts.run.table("course").empty:
        yield (
            f"Accuracy over time came from windows of {classify['course_s']:g} s, and its peak was "
            f"tested by {classify['n_permutations']} permutations of the labels."
        )


def _audit(facts: RunFacts, audit: pd.DataFrame) -> Iterator[str]:
    def has(column: str) -> bool:
        return column in audit and bool(audit[column].notna().any())

    how = "circularly shifted each block's prediction, at four time scales"
    if audit["has_trials"].any():
        how = "circularly shifted each trial's prediction"
    if has("p_trial") or has("p_condition"):
        how += ", and permuted trials within runs"
    if has("p_trial") and has("p_condition"):
        how += " and within conditions"
    yield f"The audit's verdicts came from permutation tests, which {how}."
    minimum = f", and a verdict also needed an r of at least {MIN_R}"
    if Legacy.AUDIT_WITHOUT_LEAST_R in facts.manifest.legacy:
        minimum = ""
    yield (
        "Within each subject the tests shared an alpha of 5%, each with Holm's correction over "
        f"the targets{minimum}."
    )
    fits = {"eye_r": "on eye channels", "muscle_r": "on the power at 33-45 Hz at the cap's edge"}
    if not facts.config["preprocess"]["causal"]:
        fits["causal_r"] = "through causal filters"
    parts = {
        "r_eyes_replaced": "ocular activity",
        "r_edge_replaced": "the broadband activity at the edge of the cap",
    }
    controls = []
    if used := [words for column, words in fits.items() if has(column)]:
        controls.append(f"from ridge fits {_series(used)}")
    if used := [words for column, words in parts.items() if has(column)]:
        replaced = f"when {' or '.join(used)} was replaced by a time-shifted copy"
        controls.append(f"from the decoder's own score {replaced}")
    if controls:
        yield f"Its cautions came {', and '.join(controls)}."
    if facts.is_stored:
        yield "Its templates and its fits came from these recordings."
    if has_rest_included(facts.run):
        yield "Its tests used the trials only."


def _number(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _counted(n: object, noun: str) -> str:
    return f"{_number(n)} {noun}{'' if _number(n) == '1' else 's'}"


def _series(items: Sequence[str], last: str = "and") -> str:
    return f"{', '.join(items[:-1])} {last} {items[-1]}" if len(items) > 1 else "".join(items)


def _arguments(options: Mapping[str, Any]) -> str:
    """Format options as `` (hidden=[8], dropout=0.1)``, or as "" if no key is set."""
    flat = flatten(options, ".")  # the dot keeps a key such as seed, which compare would drop
    pairs = [f"{k[1:]}={v}" for k, v in flat.items() if k not in ("", "._target_") and v != "null"]
    return f" ({', '.join(pairs)})" if pairs else ""


def _merged(values: list[Any], digits: int) -> Any:
    """Merge nested settings, leaf by leaf. A float keeps this many significant ``digits``."""
    if all(isinstance(value, Mapping) for value in values):
        keys = dict.fromkeys(key for value in values for key in value)
        return {key: _merged([value.get(key) for value in values], digits) for key in keys}
    return _summary([float(f"{v:.{digits}g}") if isinstance(v, float) else v for v in values])


def _summary(values: list[Any]) -> Any:
    """Return the one distinct value, or else describe the range or the alternatives."""
    distinct = [value for i, value in enumerate(values) if value not in values[:i]]
    if len(distinct) == 1:
        return distinct[0]
    if all(type(value) in (int, float) for value in distinct):
        return f"between {min(distinct):g} and {max(distinct):g}"
    return " or ".join(map(str, distinct))
