"""The audit's verdicts and cautions, as sentences that a reader could quote."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from premov.compat import Legacy
from premov.evaluation.audit.cautions import find_cautions
from premov.evaluation.audit.controls import SOURCE_COLUMNS
from premov.notes import listing
from premov.reporting.text_tables import number
from premov.storage.run_folder import RunFolder

VERDICTS = {  # the strongest first
    "trial_specific": "the decoder captures how trials of the same condition differ.",
    "tracking": "the decoder follows the free movement better than chance.",
    "condition": "the decoder identifies the condition, such as left or right. There is no "
    "evidence that it captures more of the trajectory.",
    "timing": "the decoder captures when a movement occurs. There is no evidence that it captures "
    "which movement.",
    "none": "there is no evidence that the decoder follows the movement, whatever r is.",
}
_OPTIONAL_COLUMNS = (
    *("p_condition", "condition_r", "condition_residual_r"),
    *("linear_r", "eye_r", "no_eye_r", "causal_r", "muscle_r", *SOURCE_COLUMNS),
)


@dataclass(frozen=True)
class Finding:
    """A verdict, and the sentences that say what it means and for which targets."""

    verdict: str
    text: str


@dataclass(frozen=True)
class Caution:
    """The terminal prints the ``brief`` sentence, and the report adds ``why``."""

    brief: str
    why: str = ""


def most_common(verdicts: pd.Series) -> str:
    """Return the most common verdict, such as ``timing 7/9``. A tie goes to the weaker one."""
    counts = verdicts[verdicts != ""].value_counts()
    if counts.empty:
        return ""
    tied = counts.index[counts == counts.max()]
    verdict = next((name for name in reversed(VERDICTS) if name in tied), tied[0])
    return f"{verdict} {counts[verdict]}/{counts.sum()}"


def read_audit(run: RunFolder) -> pd.DataFrame:
    """Read ``audit.csv`` with every column, whichever release wrote it.

    Two columns are added. ``no_eeg_r`` is the r of the template, by condition if there are several,
    and ``beyond_r`` is the decoder's residual r beyond that template.
    """
    audit = run.table("audit")
    if audit.empty:
        return audit
    audit = audit.assign(**{name: np.nan for name in _OPTIONAL_COLUMNS if name not in audit})
    if Legacy.AUDIT_WITHOUT_CONDITIONS in run.manifest.legacy:
        audit["cautions"] = find_cautions(audit)
    for name in ("cautions", "note"):
        audit[name] = [text if isinstance(text, str) else "" for text in audit[name]]
    by_condition = audit["condition_r"].notna()
    audit["no_eeg_r"] = audit["condition_r"].where(by_condition, audit["template_r"])
    audit["beyond_r"] = audit["condition_residual_r"].where(by_condition, audit["residual_r"])
    return audit


def findings(audit: pd.DataFrame) -> list[Finding]:
    """Describe each verdict that occurs, with its targets and subjects."""
    described = []
    for verdict, meaning in VERDICTS.items() if len(audit) else ():
        rows = audit[audit["verdict"] == verdict]
        if rows.empty:
            continue
        text = f"For {_name_targets(rows, audit)}, {meaning}"
        if verdict in ("timing", "condition") and rows["no_eeg_r"].notna().all():
            whose = "each condition's" if rows["condition_r"].notna().all() else "the"
            means = rows.groupby("target", sort=False)[["no_eeg_r", "r"]].mean()
            scores = [
                f"{number(row.no_eeg_r)} for {row.Index} (the decoder: {number(row.r)})"
                for row in means.itertuples()
            ]
            text += f" With no EEG, {whose} mean trajectory scores r = {listing(scores, 4)}."
        if verdict == "trial_specific" and rows["condition_r"].isna().any():
            text += (
                " All trials were treated as one condition. If your task has several, such as "
                "targets or sides, label the trials: identifying the condition would also get "
                "this verdict."
            )
        if any(rows["cautions"]):
            text += " But see the caution below."
        described.append(Finding(verdict, text))
    return described


def audit_cautions(audit: pd.DataFrame) -> list[Caution]:
    """Give the evidence for each caution, and say what the audit could not check."""
    cautions = []
    if len(rows := _cautioned(audit, "eyes")):
        cautions.append(
            Caution(f"The eyes may explain {_name_targets(rows, audit)}.", _ocular_evidence(rows))
        )
    if len(rows := _cautioned(audit, "muscle")):
        evidence = _replacement_evidence(rows, "edge", "high-frequency activity from there")
        why = (
            "EMG from the jaw, the face and the neck rises with effort, and is strongest at the "
            f"edge of the cap. {evidence} "
            f"Its power above the beta band gives r = {_mean(rows, 'muscle_r')} by itself, which "
            "no motor rhythm would. Train on central channels alone, with preprocess.channels."
        )
        cautions.append(Caution(f"Muscles may explain {_name_targets(rows, audit)}.", why))
    if len(rows := _cautioned(audit, "future")):
        why = (
            "Zero-phase filters mix later EEG into each sample. A linear "
            f"decoder gives r = {_mean(rows, 'linear_r')} through them, and "
            f"{_mean(rows, 'causal_r')} through those of preprocess=causal, which use only past "
            "EEG. The EEG may follow the hand rather than lead it, and no online decoder would get "
            "this score."
        )
        brief = f"Much of the score for {_name_targets(rows, audit)} needs non-causal filters."
        cautions.append(Caution(brief, why))
    with_verdict = audit[audit["verdict"] != "none"]
    if "has_features" in audit:  # the eyes do not concern inputs that are not scalp EEG
        with_verdict = with_verdict[~with_verdict["has_features"].eq(True)]
    if len(with_verdict) and with_verdict[["eye_r", "r_eyes_replaced"]].isna().all(axis=None):
        why = "Keep the EOG and the frontal channels in the recording, even if full of blinks."
        cautions.append(Caution("The eyes could not be ruled out: no eye channel is usable.", why))
    for note, rows in audit[audit["note"] != ""].groupby("note", sort=False):
        prefix = "" if len(rows) == len(audit) else f"For {_name_targets(rows, audit)}: "
        cautions.append(first_sentence(prefix, str(note)))
    return cautions


def first_sentence(prefix: str, text: str) -> Caution:
    """Make a caution whose ``brief`` is the first sentence of ``text``, and ``why`` the rest."""
    brief, stop, why = text.partition(". ")
    return Caution(prefix + brief + stop.strip(), why)


def _ocular_evidence(rows: pd.DataFrame) -> str:
    sentences = ["Task-related eye movements cause artefacts across the whole scalp."]
    if "eog_input" in rows and rows["eog_input"].any():
        sentences.append("An EOG channel is among the inputs: take it out of preprocess.channels.")
    if rows["r_eyes_replaced"].notna().any():
        sentences.append(_replacement_evidence(rows, "eyes", "ocular activity"))
    sentences.append(
        f"A linear decoder gives r = {_mean(rows, 'eye_r')} on the eye channels alone, "
        f"{_mean(rows, 'linear_r')} on all inputs, and {_mean(rows, 'no_eye_r')} without the eyes."
    )
    return " ".join(sentences)


def _replacement_evidence(rows: pd.DataFrame, source: str, what: str) -> str:
    return (
        f"The model's r of {_mean(rows, 'model_r')} becomes {_mean(rows, f'r_{source}_replaced')} "
        f"when {what} is replaced by a time-shifted copy, and {_mean(rows, f'r_{source}_kept')} "
        "when everything else is."
    )


def _cautioned(audit: pd.DataFrame, word: str) -> pd.DataFrame:
    return audit[[word in cautions.split() for cautions in audit["cautions"]]]


def _mean(rows: pd.DataFrame, column: str) -> str:
    return number(rows[column].mean())


def _name_targets(rows: pd.DataFrame, audit: pd.DataFrame) -> str:
    """List the targets of ``rows``, each with its subjects unless it has all of them."""
    names = []
    for target, target_rows in rows.groupby("target", sort=False):
        has_all_subjects = len(target_rows) == audit["subject"].nunique()
        names.append(
            target if has_all_subjects else f"{target} ({listing(list(target_rows['subject']), 4)})"
        )
    return listing(names, 6)
