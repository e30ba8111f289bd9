"""What a reader must know before quoting a run's scores."""

import numpy as np
import pandas as pd

from premov.evaluation.audit.verdicts import ALIKE
from premov.evaluation.metrics import pearson
from premov.notes import listing
from premov.reporting.device_table import device_cautions
from premov.reporting.findings import Caution, audit_cautions, read_audit
from premov.reporting.rest_summary import rest_cautions
from premov.reporting.run_summary import mean_scores
from premov.reporting.text_tables import number
from premov.storage.run_folder import RunFolder

_GOOD_R = 0.3
_LEAST_WASTE = 0.1  # of the variance, which the right scale would explain and this one does not
_LONG_S = 15  # a single trial may well be decoded the wrong way round
_MOST_WARNINGS = 5


def cautions(run: RunFolder) -> list[Caution]:
    manifest, scores = run.manifest, mean_scores(run)
    found = [] if manifest.classes else [*_of_the_audit(run), *_wrong_scale(scores)]
    found += [] if manifest.classes else _against_the_hand(run)
    if manifest.lookahead_ms > 0 and run.config["window"].get("gap_ms"):
        why = "They mix later EEG into each sample. Use preprocess=causal."
        brief = "The filters read into window.gap_ms, so this score does not foretell the hand."
        found.append(Caution(brief, why))
    if manifest.lookahead_ms > 0:
        why = "Live output would be that late. The filters of preprocess=causal use only past EEG."
        brief = f"It reads {manifest.lookahead_ms:.0f} ms into the future (see preprocess=causal)."
        found.append(Caution(brief, why))
    if not (manifest.classes or manifest.cues):
        found += rest_cautions(run)
    return [*found, *device_cautions(run, scores), *_undefined(run), *_warnings(run)]


def _of_the_audit(run: RunFolder) -> list[Caution]:
    if (audit := read_audit(run)).empty:
        why = "So r may show only that the trials are alike. Set audit=true to check."
        return [Caution("The audit is off.", why)]
    if run.manifest.cues:  # whose trials are meant to be alike
        audit = audit.assign(note=audit["note"].where(~audit["note"].isin(ALIKE), ""))
    found = audit_cautions(audit)
    if "p_condition" not in run.table("audit"):
        why = "It could take drift, or left and right, for knowledge of the trial. Train again."
        found.append(Caution("An older audit gave these verdicts.", why))
    return found


def _wrong_scale(scores: pd.DataFrame) -> list[Caution]:
    """r is blind to an output's size and level. With both right, R² is the square of r."""
    scores = scores.reindex(columns=["r", "r2", "amplitude_ratio"]).reset_index()
    r, r2 = scores["r"], scores["r2"]
    wrong = scores[(r >= _GOOD_R) & (r2 < r**2 / 2) & (r**2 - r2 > _LEAST_WASTE)]
    if wrong.empty:
        return []
    mean = wrong[["r", "r2", "amplitude_ratio"]].mean()
    brief = f"the scale is wrong: r is {number(mean['r'])}, but R² is {number(mean['r2'])}."
    why = (
        "The output has the shape of the movement, and not its size or its level. It varies "
        f"{number(mean['amplitude_ratio'])} times as much as the movement, and {number(mean['r'])} "
        "times would be best. Look for a tracker or an amplifier that changed between the runs, "
        "or fit the decoder to these recordings with premov adapt."
    )
    where = _where(wrong, scores)
    return [Caution(where + brief if where else brief[0].upper() + brief[1:], why)]


def _against_the_hand(run: RunFolder) -> list[Caution]:
    """EEG with its sign turned looks sound, and shows only in the score of its own recording."""
    if (rows := run.table("predictions")).empty:
        return []
    scores = {
        name: np.mean(
            [np.nan_to_num(pearson(own[t], own[f"{t}_pred"])) for t in run.manifest.targets]
        )
        for name, own in rows.groupby(["subject", "recording"])
        if own["time_s"].max() - own["time_s"].min() > _LONG_S
    }
    good = {subject for (subject, _), r in scores.items() if r > _GOOD_R}
    wrong = [
        f"{recording} of {subject} (r {number(r)})"
        for (subject, recording), r in scores.items()
        if subject in good and r < -_GOOD_R
    ]
    brief = f"In {listing(wrong, 3)}, the decoder moves against the hand, and elsewhere with it."
    why = "Check that recording's polarity, the order of its channels, and the tracker's axes."
    return [Caution(f"{brief} {why}")] if wrong else []


def _undefined(run: RunFolder) -> list[Caution]:
    results, notes = run.table("results"), run.table("notes")
    test = results[(results["split"] == "test") & (results["metric"] == "r")]
    explained = not notes.empty and any("r is NaN" in str(reason) for reason in notes["reason"])
    if (undefined := test[test["value"].isna()]).empty or explained:
        return []
    brief = (
        f"{_where(undefined, test)}r is undefined in {len(undefined)} of {len(test)} scores, where "
        "the target or its prediction is constant or unknown."
    )
    return [Caution(brief, "Means leave those out.")]


def _warnings(run: RunFolder) -> list[Caution]:
    if (notes := run.table("notes")).empty:
        return []
    texts = [
        f"{listing(items, 4)}: {reason}" if (items := [i for i in rows.unique() if i]) else reason
        for reason, rows in notes[notes["kind"] == "warning"].groupby("reason", sort=False)["item"]
    ]
    if (n_more := len(texts) - _MOST_WARNINGS) > 0:
        texts[_MOST_WARNINGS:] = [f"notes.csv has {n_more} more warnings."]
    return [Caution(text) for text in texts]


def _where(rows: pd.DataFrame, everything: pd.DataFrame) -> str:
    """The subjects and targets of ``rows`` as a prefix, unless that is all of them."""
    parts = [
        f"{column} {listing(list(rows[column].unique()), 4)}"
        for column in ("subject", "target")
        if rows[column].nunique() < everything[column].nunique()
    ]
    return f"For {' and '.join(parts)}: " if parts else ""
