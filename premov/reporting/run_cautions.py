"""The cautions that a reader must see before quoting a run's scores."""

import numpy as np
import pandas as pd

from premov.compat import Legacy
from premov.evaluation.audit.verdicts import IdenticalTrials
from premov.evaluation.metrics import pearson
from premov.notes import Code, listing
from premov.reporting.data_changes import Treatment, read_changes, summarise
from premov.reporting.findings import Caution, audit_cautions, read_audit
from premov.reporting.rest_tables import device_cautions, rest_cautions
from premov.reporting.run_summary import mean_scores
from premov.reporting.text_tables import number
from premov.storage.run_folder import RunFolder, find_notes

_GOOD_R = 0.3
_MIN_LOST_VARIANCE = 0.1  # the share of the variance that is lost to a wrong gain or offset
_MIN_DURATION_S = 15  # a shorter span, such as one trial, can have a negative r by chance
_MAX_WARNINGS = 5


def cautions(run: RunFolder) -> list[Caution]:
    """Collect all of a run's cautions, in the order in which they are shown."""
    manifest, scores = run.manifest, mean_scores(run)
    collected = []
    if not manifest.classes:
        collected += [*_from_audit(run), *_wrong_scale(scores), *_inverted_recordings(run)]
    collected += _look_ahead(run)
    if not (manifest.classes or manifest.cues):
        collected += rest_cautions(run)
    return [*collected, *device_cautions(run, scores), *_undefined_r(run), *_warnings(run)]


def _look_ahead(run: RunFolder) -> list[Caution]:
    lookahead_ms = run.manifest.lookahead_ms
    if not lookahead_ms > 0:
        return []
    duration = f"{lookahead_ms:.0f} ms" if lookahead_ms < 1000 else f"{lookahead_ms / 1000:.3g} s"
    look_ahead = Caution(
        f"Non-causal filters: {duration} of look-ahead (see preprocess=causal).",
        "Online output would be that late. The filters of preprocess=causal use only past EEG.",
    )
    if not run.config["window"]["gap_ms"]:
        return [look_ahead]
    leaks_into_gap = Caution(
        "Non-causal filters read into window.gap_ms, so this score is not a forecast.",
        "They mix later EEG into each sample. Use preprocess=causal.",
    )
    return [leaks_into_gap, look_ahead]


def _from_audit(run: RunFolder) -> list[Caution]:
    if (audit := read_audit(run)).empty:
        why = "So r may show only that the trials are stereotyped. Set audit=true to check."
        return [Caution("The audit is off.", why)]
    if run.manifest.cues:  # whose trials are meant to be identical
        audit = audit.assign(note=audit["note"].mask(audit["note"].isin(list(IdenticalTrials)), ""))
    collected = audit_cautions(audit)
    if Legacy.AUDIT_WITHOUT_CONDITIONS in run.manifest.legacy:
        why = "It could mistake drift, or the condition, for single-trial decoding. Train again."
        collected.append(Caution("An older audit gave these verdicts.", why))
    return collected


def _wrong_scale(scores: pd.DataFrame) -> list[Caution]:
    """Warn if R² is far below r squared, which it equals when gain and offset are right."""
    scores = scores.reindex(columns=["r", "r2", "amplitude_ratio"]).reset_index()
    r, r2 = scores["r"], scores["r2"]
    wrong = scores[(r >= _GOOD_R) & (r2 < r**2 / 2) & (r**2 - r2 > _MIN_LOST_VARIANCE)]
    if wrong.empty:
        return []
    mean = wrong[["r", "r2", "amplitude_ratio"]].mean()
    brief = f"the scale is wrong: r is {number(mean['r'])}, but R² is {number(mean['r2'])}."
    why = (
        "The output has the shape of the movement, but not its gain or its offset. It varies "
        f"{number(mean['amplitude_ratio'])} times as much as the movement, and {number(mean['r'])} "
        "times would be best. Look for a tracker or an amplifier that changed between the runs, "
        "or fit the decoder to these recordings with premov adapt."
    )
    where = _scope_prefix(wrong, scores)
    return [Caution(where + brief if where else brief[0].upper() + brief[1:], why)]


def _inverted_recordings(run: RunFolder) -> list[Caution]:
    """Warn of a recording with a clearly negative r, the only sign of inverted polarity."""
    if (rows := run.table("predictions")).empty:
        return []
    scores = {}
    for key, samples in rows.groupby(["subject", "recording"]):
        if samples["time_s"].max() - samples["time_s"].min() > _MIN_DURATION_S:
            target_r = [pearson(samples[t], samples[f"{t}_pred"]) for t in run.manifest.targets]
            scores[key] = float(np.nan_to_num(target_r).mean())
    good = {subject for (subject, _), r in scores.items() if r > _GOOD_R}
    wrong = [
        f"{recording} of {subject} (r {number(r)})"
        for (subject, recording), r in scores.items()
        if subject in good and r < -_GOOD_R
    ]
    brief = f"In {listing(wrong, 3)}, the decoder moves against the hand, and elsewhere with it."
    why = "Check that recording's polarity, the order of its channels, and the tracker's axes."
    return [Caution(f"{brief} {why}")] if wrong else []


def _undefined_r(run: RunFolder) -> list[Caution]:
    results = run.table("results")
    test = results[(results["split"] == "test") & (results["metric"] == "r")]
    explained = find_notes(run, Code.CONSTANT_TARGET, Code.CONSTANT_OUTPUT)
    if (undefined := test[test["value"].isna()]).empty or explained:
        return []
    brief = (
        f"{_scope_prefix(undefined, test)}r is undefined in {len(undefined)} of {len(test)} "
        "scores, where the target or its prediction is constant or unknown."
    )
    return [Caution(brief, "Means leave those out.")]


def _warnings(run: RunFolder) -> list[Caution]:
    """Condense the warnings of ``notes.csv`` to one line for each distinct reason.

    Changes to the data that those lines do not cover are summarised after them.
    """
    if (notes := run.table("notes")).empty:
        return []
    texts = []
    warnings = notes[(notes["kind"] == "warning") | (notes["code"] == str(Code.DATA_LEFT_OUT))]
    for reason, rows in warnings.groupby("reason", sort=False):
        items = [item for item in rows["item"].unique() if item]
        texts.append(f"{listing(items, 4)}: {reason}" if items else str(reason))
    if (n_more := len(texts) - _MAX_WARNINGS) > 0:
        texts[_MAX_WARNINGS:] = [f"notes.csv has {n_more} more warnings."]
    shown = set(warnings["reason"].unique()[:_MAX_WARNINGS])
    unsaid = [
        change
        for change in read_changes([run])
        # Trials are counted on a line of their own, and free text among the further warnings.
        if change.note.reason not in shown
        and change.note.kind != "trial"
        and change.treatment is not Treatment.UNKNOWN
    ]
    return [Caution(text) for text in (*texts, *summarise(unsaid))]


def _scope_prefix(rows: pd.DataFrame, all_rows: pd.DataFrame) -> str:
    """Name the subjects and targets of ``rows`` as a prefix, unless they cover ``all_rows``."""
    parts = [
        f"{column} {listing(list(rows[column].unique()), 4)}"
        for column in ("subject", "target")
        if rows[column].nunique() < all_rows[column].nunique()
    ]
    return f"For {' and '.join(parts)}: " if parts else ""
