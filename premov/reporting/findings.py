"""The audit's verdicts and cautions, as sentences that a reader could quote."""

import numpy as np
import pandas as pd

from premov.evaluation.cautions import find_cautions
from premov.notes import listing
from premov.reporting.text_tables import number
from premov.storage.run_folder import RunFolder

VERDICTS = {  # the strongest first
    "trial_specific": "the decoder knows how each trial differs from others of its kind.",
    "tracking": "the decoder follows the free movement better than chance.",
    "condition": "the decoder knows which kind of movement is made, such as left or right. "
    "There is no evidence that it knows more of the path.",
    "timing": "the decoder knows that a movement is under way. There is no evidence that it knows "
    "which movement.",
    "none": "there is no evidence of a link between the EEG and the movement, whatever r is.",
}
_NUMBERS = (
    *("p_condition", "condition_r", "condition_residual_r"),
    *("linear_r", "eye_r", "no_eye_r", "causal_r"),
)


def read_audit(run: RunFolder) -> pd.DataFrame:
    """``audit.csv`` with every column, whichever release wrote it.

    ``no_eeg_r`` is the r of the best mean trajectory, and ``beyond_r`` the decoder's beyond that.
    """
    audit = run.table("audit")
    if audit.empty:
        return audit
    audit = audit.assign(**{name: np.nan for name in _NUMBERS if name not in audit})
    if "cautions" not in audit:
        audit["cautions"] = find_cautions(audit)
    for name in ("cautions", "note"):
        audit[name] = [text if isinstance(text, str) else "" for text in audit[name]]
    by_condition = audit["condition_r"].notna()
    audit["no_eeg_r"] = audit["condition_r"].where(by_condition, audit["template_r"])
    audit["beyond_r"] = audit["condition_residual_r"].where(by_condition, audit["residual_r"])
    return audit


def findings(audit: pd.DataFrame) -> list[tuple[str, str]]:
    """Each verdict that occurs, with what it means and for whom."""
    found = []
    for verdict, meaning in VERDICTS.items():
        rows = audit[audit["verdict"] == verdict]
        if rows.empty:
            continue
        text = f"For {_which(rows, audit)}, {meaning}"
        if verdict in ("timing", "condition") and rows["no_eeg_r"].notna().all():
            each = "each kind's" if rows["condition_r"].notna().all() else "the"
            means = rows.groupby("target", sort=False)[["no_eeg_r", "r"]].mean()
            scores = [
                f"{number(row.no_eeg_r)} for {row.Index} (the decoder: {number(row.r)})"
                for row in means.itertuples()
            ]
            text += f" With no EEG, {each} average movement scores r = {listing(scores, 4)}."
        if verdict == "trial_specific" and rows["condition_r"].isna().any():
            text += (
                " All trials were taken to be of one kind. If your task has several, such as "
                "targets or sides, label the trials: knowing the kind would also get this verdict."
            )
        if "eyes" in _words(rows):
            text += " But the eyes may be the source: see the caution."
        if "future" in _words(rows):
            text += " But it relies on EEG from after the movement: see the caution."
        found.append((f"{verdict} with caution" if _words(rows) else verdict, text))
    return found


def audit_cautions(audit: pd.DataFrame) -> list[str]:
    """What each caution rests on, and what the audit could not check."""
    lines = []
    if len(rows := _cautioned(audit, "eyes")):
        lines.append(
            f"The eyes may explain {_which(rows, audit)}. Eyes that follow the hand make voltages "
            "that reach the EEG. A simple linear decoder gives r = "
            f"{_mean(rows, 'eye_r')} on the eye channels alone, {_mean(rows, 'linear_r')} on all "
            f"inputs, and {_mean(rows, 'no_eye_r')} without the eyes. These data cannot tell "
            "the brain's share from theirs."
        )
    if len(rows := _cautioned(audit, "future")):
        lines.append(
            f"Much of the score for {_which(rows, audit)} is from the future. These filters mix "
            "later EEG into each sample (they are zero-phase). A simple linear decoder gives r = "
            f"{_mean(rows, 'linear_r')} through them, and {_mean(rows, 'causal_r')} through those "
            "of preprocess=causal, which use only past EEG. The EEG may follow the hand rather "
            "than lead it, and no live decoder would get this score."
        )
    linked = audit[audit["verdict"] != "none"]
    if len(linked) and linked["eye_r"].isna().all():
        lines.append(
            "The eyes could not be ruled out: every eye (EOG) and frontal channel is missing, "
            "excluded or marked bad. Keep them in the recording, even if they are full of blinks."
        )
    for note, rows in audit[audit["note"] != ""].groupby("note", sort=False):
        lines.append(note if len(rows) == len(audit) else f"For {_which(rows, audit)}: {note}")
    return lines


def _words(rows: pd.DataFrame) -> list[str]:
    return " ".join(rows["cautions"]).split()


def _cautioned(audit: pd.DataFrame, word: str) -> pd.DataFrame:
    return audit[[word in cautions.split() for cautions in audit["cautions"]]]


def _mean(rows: pd.DataFrame, column: str) -> str:
    return number(rows[column].mean())


def _which(rows: pd.DataFrame, audit: pd.DataFrame) -> str:
    """The targets of ``rows``, each with its subjects unless that is all of them."""
    names = []
    for target, own in rows.groupby("target", sort=False):
        everyone = len(own) == audit["subject"].nunique()
        names.append(target if everyone else f"{target} ({listing(list(own['subject']), 4)})")
    return listing(names, 6)
