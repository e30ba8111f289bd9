"""The audit's verdicts and cautions, as sentences that a reader could quote."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from premov.evaluation.audit import source_controls
from premov.evaluation.audit.cautions import find_cautions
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
    "none": "there is no evidence that the decoder follows the movement, whatever r is.",
}
_NUMBERS = (
    *("p_condition", "condition_r", "condition_residual_r"),
    *("linear_r", "eye_r", "no_eye_r", "causal_r", "muscle_r", *source_controls.COLUMNS),
)


@dataclass(frozen=True)
class Finding:
    verdict: str
    text: str


@dataclass(frozen=True)
class Caution:
    """The terminal prints the ``brief`` sentence, and the report adds ``why``."""

    brief: str
    why: str = ""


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


def findings(audit: pd.DataFrame) -> list[Finding]:
    """Each verdict that occurs, with what it means and for whom."""
    found = []
    for verdict, meaning in VERDICTS.items() if len(audit) else ():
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
        if any(rows["cautions"]):
            text += " But see the caution below."
        found.append(Finding(verdict, text))
    return found


def audit_cautions(audit: pd.DataFrame) -> list[Caution]:
    """What each caution rests on, and what the audit could not check."""
    found = []
    if len(rows := _cautioned(audit, "eyes")):
        found.append(Caution(f"The eyes may explain {_which(rows, audit)}.", _why_eyes(rows)))
    if len(rows := _cautioned(audit, "muscle")):
        why = (
            "The muscles of the jaw, the face and the neck tense with effort, and are strongest at "
            f"the edge of the cap. {_replacing(rows, 'edge', 'the fast activity from there')} Its "
            f"power above the beta rhythm gives r = {_mean(rows, 'muscle_r')} by itself, which "
            "no motor rhythm would. Train on central channels alone, with preprocess.channels."
        )
        found.append(Caution(f"Muscles may explain {_which(rows, audit)}.", why))
    if len(rows := _cautioned(audit, "future")):
        why = (
            "These filters mix later EEG into each sample (they are zero-phase). A simple linear "
            f"decoder gives r = {_mean(rows, 'linear_r')} through them, and "
            f"{_mean(rows, 'causal_r')} through those of preprocess=causal, which use only past "
            "EEG. The EEG may follow the hand rather than lead it, and no live decoder would get "
            "this score."
        )
        brief = f"Much of the score for {_which(rows, audit)} is from the future."
        found.append(Caution(brief, why))
    linked = audit[audit["verdict"] != "none"]
    if len(linked) and linked[["eye_r", "r_eyes_replaced"]].isna().all(axis=None):
        why = "Keep the EOG and the frontal channels in the recording, even if full of blinks."
        found.append(Caution("The eyes could not be ruled out: no eye channel is usable.", why))
    for note, rows in audit[audit["note"] != ""].groupby("note", sort=False):
        whose = "" if len(rows) == len(audit) else f"For {_which(rows, audit)}: "
        found.append(first_sentence(whose, str(note)))
    return found


def first_sentence(prefix: str, text: str) -> Caution:
    brief, stop, why = text.partition(". ")
    return Caution(prefix + brief + stop.strip(), why)


def _why_eyes(rows: pd.DataFrame) -> str:
    sentences = ["Eyes that follow the task make voltages that reach the whole scalp."]
    if "eog_input" in rows and rows["eog_input"].any():
        sentences.append("An EOG channel is among the inputs: take it out of preprocess.channels.")
    if rows["r_eyes_replaced"].notna().any():
        sentences.append(_replacing(rows, "eyes", "what comes from the eyes"))
    sentences.append(
        f"A simple linear decoder gives r = {_mean(rows, 'eye_r')} on the eye channels alone, "
        f"{_mean(rows, 'linear_r')} on all inputs, and {_mean(rows, 'no_eye_r')} without the eyes."
    )
    return " ".join(sentences)


def _replacing(rows: pd.DataFrame, source: str, what: str) -> str:
    return (
        f"The model's r of {_mean(rows, 'model_r')} becomes {_mean(rows, f'r_{source}_replaced')} "
        f"when {what} is replaced by that of another time, and {_mean(rows, f'r_{source}_kept')} "
        "when all else is."
    )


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
