"""The methods paragraph on the test: the split, what test data decided, the audit, importance."""

from collections.abc import Iterator

import pandas as pd

from premov.evaluation.audit.verdicts import LEAST_R
from premov.reporting.methods_facts import RunFacts, counted, series
from premov.reporting.tested_time import has_rest_included, source_saw_test


def scoring(facts: RunFacts) -> Iterator[str]:
    audit = facts.run.table("audit")
    if has_rest_included(facts.run):
        used = "scoring" if facts.is_stored else "training and scoring"
        yield f"Any time between two trials was shared between them, and included in {used}."
        yield (
            "Rest was the time outside the trials in which the measured hand was still for at "
            "least 0.3 s, at its resting place if it had one."
        )
    yield from _split(facts, audit)
    yield from _use_of_test_data(facts)
    if facts.config.get("score_uncleaned") and not facts.is_stored:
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
            f"Importance was the fall in r on held-out trials when {series(replaced, 'or')} was "
            "replaced by the same EEG from another time, with 95% intervals by the jackknife over "
            "ten stretches of each subject's EEG, and by Student's t across subjects for a group."
        )


def _split(facts: RunFacts, audit: pd.DataFrame) -> Iterator[str]:
    split, name = facts.config["split"], facts.config["split"]["name"]
    kinds = [f"{piece}s" for piece in facts.manifest.pieces]
    if not kinds and "has_trials" in audit:  # an older run
        kinds = ["trials" if own else "blocks" for own in audit["has_trials"].unique()]
    if "blocks" in kinds:
        yield "Recordings without trials were cut into blocks of at most 30 s, with gaps between."
    units = "blocks of trials" if split.get("by") == "block" else " or ".join(kinds)
    units = units or "trials or blocks"
    is_shuffled = name in ("holdout", "kfold") and split.get("shuffle")
    order = "shuffled" if is_shuffled else "contiguous"
    order += ", stratified" if is_shuffled and facts.manifest.classes else ""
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
    if is_shuffled and split.get("repeats", 1) > 1:
        tested += f", drawn {split['repeats']} times"
    if facts.config.get("command") == "explain":
        tested += ", less those that the decoder had been trained on"
    seed = f" (split seed {split['seed']})" if "seed" in split else ""
    yield f"Scores come from {tested}{seed if facts.is_stored and is_shuffled else ''}."
    if name == "leave_one_subject_out":
        yield "A tested subject's first minute, or first half if that was less, was not scored."
    if facts.is_stored:
        return
    if minutes := split.get("train_minutes"):
        yield f"Of the rest, only each subject's first {counted(minutes, 'minute')} could be used."
    if share := split.get("val_fraction"):
        are_people = facts.is_pool and split.get("val_subjects") and len(facts.subjects) > 1
        if name == "leave_one_subject_out":
            are_people = len(facts.subjects) > 2
        yield (
            f"Of the {'subjects' if are_people else units} to learn from, a random "
            f"{100 * share:g}% (at least one) were set aside for validation{seed}."
        )
    if facts.reasons("training samples too near a held-out trial"):
        yield "Training samples whose window came near a held-out trial were dropped."
    yield from (f"In some fits, {why}." for why in facts.reasons("The training trials"))


def _use_of_test_data(facts: RunFacts) -> Iterator[str]:
    config, recipe = facts.config, facts.config["preprocess"]
    is_across = config["split"]["name"] == "leave_one_subject_out"
    if source_saw_test(facts.run):
        yield "The stored decoder had been trained on some of the test trials."
    if facts.is_stored:
        yield "Stretches that fixed rules took for no EEG were not scored."
        return
    if is_across:
        is_older = facts.run.manifest.reads is None and recipe.get("align", "none") == "none"
        yield (
            "Each subject, the tested one included, was cleaned and scaled by their own EEG"
            f"{'' if is_older else ' (if tested, that first minute)'}, without their targets."
        )
    else:
        yield "Any cleaning and scaling was fitted on each subject's training and validation data."
        if facts.is_pool and len(facts.subjects) > 1 and recipe.get("align", "none") == "none":
            yield "Those whom the model was trained on were tested with the mean of these steps."
    if not source_saw_test(facts.run):
        yield f"Nothing {'else ' if is_across else ''}was fitted on test data."
    by_first_minute = recipe.get("fill_in") or "adapted_from" in config
    if by_first_minute and not facts.is_pool and not facts.manifest.classes:
        yield (
            "Fixed rules, which read no target, found bad channels in each subject's first minute, "
            "and bad stretches in all the EEG, the test's included."
        )
    else:
        yield (
            "Fixed rules, which read no target, found bad channels and stretches in all the EEG, "
            "so test EEG had a say in which were left out."
        )


def _chance(facts: RunFacts) -> Iterator[str]:
    metrics = set(facts.run.table("results")["metric"])
    yield (
        "Accuracy was tested at 5% against naming the largest class, by the binomial distribution, "
        "and balanced accuracy against guessing, by its normal approximation."
    )
    classify = facts.config.get("classify", {})
    if "accuracy_by_block" in metrics:
        yield f"It was also measured on up to {classify['block_folds']} folds of blocks or runs."
    if not facts.run.table("course").empty:
        yield (
            f"Accuracy over time came from windows of {classify['course_s']:g} s, and its peak was "
            f"tested by {classify['n_permutations']} shuffles of the labels."
        )


def _audit(facts: RunFacts, audit: pd.DataFrame) -> Iterator[str]:
    def has(column: str) -> bool:
        return column in audit and bool(audit[column].notna().any())

    how = "rotated each block's prediction in time, at four time scales"
    if audit["has_trials"].any():
        how = "rotated each trial's prediction in time"
    if has("p_trial") or has("p_condition"):
        how += ", and re-paired trials within runs"
    if has("p_trial") and has("p_condition"):
        how += " and within conditions"
    yield f"The audit's verdicts came from permutation tests, which {how}."
    least = f", and a verdict also needed an r of at least {LEAST_R}" * ("r_eyes_replaced" in audit)
    yield (
        "Within each subject the tests shared 5%, each with Holm's correction over the targets"
        f"{least}."
    )
    fits = {"eye_r": "on eye channels", "muscle_r": "on the power at 33-45 Hz at the cap's edge"}
    if not facts.config["preprocess"].get("causal"):
        fits["causal_r"] = "through causal filters"
    parts = {
        "r_eyes_replaced": "what comes from the eyes",
        "r_edge_replaced": "the broadband activity at the edge of the cap",
    }
    controls = []
    if used := [words for column, words in fits.items() if has(column)]:
        controls.append(f"from ridge fits {series(used)}")
    if used := [words for column, words in parts.items() if has(column)]:
        replaced = f"when {' or '.join(used)} was replaced by that of another time"
        controls.append(f"from the decoder's own score {replaced}")
    if controls:
        yield f"Its cautions came {', and '.join(controls)}."
    if facts.is_stored:
        yield "Its average movements and its fits came from these recordings."
    if has_rest_included(facts.run):
        yield "Its tests used the trials only."
