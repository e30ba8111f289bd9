"""What a device's builder asks of a decoder, from a run's ``events.csv`` and its flags."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from premov.notes import listing
from premov.reporting.findings import Caution, first_sentence
from premov.reporting.rest_summary import PATH_RATIO
from premov.reporting.tested_time import folds_without_repeats
from premov.reporting.text_tables import Table, number
from premov.storage.run_folder import RunFolder

_MEANINGS = {
    "false starts": "how often the decoder says that a movement begins while the hand rests, per "
    "minute of rest. Beside it are the count and the time at rest.",
    "on at rest": "the share of the rest in which the decoder says that the hand is moving.",
    "missed": "the movements during which it never said so.",
    "median delay": "from when the hand sets out to when the decoder says so. Below 0 the decoder "
    "is first, by at most 0.5 s. A movement has no delay if the decoder said so earlier still, or "
    "if its start was not measured; n is how many have one.",
    "smoothness": f"the path ratio, which is {PATH_RATIO} The range is over the targets.",
    "not valid": "the share of the time in which the EEG was unlike that of training, so that the "
    "output did not follow it.",
}


@dataclass(frozen=True)
class _Row:
    """A subject's ``cells`` by heading, less those with no meaning, and the reasons for that."""

    cells: dict[str, str]
    remarks: list[str]


def device_table(run: RunFolder, scores: pd.DataFrame) -> Table:
    """A row per subject, from ``scores`` by subject and target. No column is all n/a."""
    rows = _rows(run, scores)
    shown = [name for name in _MEANINGS if any(name in row.cells for row in rows.values())]
    caption = "\n".join(f"{name}: {_MEANINGS[name]}" for name in shown)
    cells = [[who, *(row.cells.get(name, "n/a") for name in shown)] for who, row in rows.items()]
    return Table("As a device", ["subject", *shown], cells, caption)


def device_cautions(run: RunFolder, scores: pd.DataFrame) -> list[Caution]:
    """Why cells of that table are missing."""
    rows, found = _rows(run, scores), []
    for remark in dict.fromkeys(remark for row in rows.values() for remark in row.remarks):
        whose = [subject for subject, row in rows.items() if remark in row.remarks]
        prefix = "" if len(whose) == len(rows) else f"{listing(whose, 4)}: "
        found.append(first_sentence(prefix, remark))
    return found


def _rows(run: RunFolder, scores: pd.DataFrame) -> dict[str, _Row]:
    if (events := run.table("events")).empty:
        return {}
    ratios = scores.reindex(columns=["path_ratio"])["path_ratio"]
    return {
        subject: _row(own, events[events["subject"] == subject], ratios[subject].dropna())
        for subject, own in run.table("predictions").groupby("subject", sort=False)
    }


def _row(predictions: pd.DataFrame, events: pd.DataFrame, ratios: pd.Series) -> _Row:
    cells, remarks, folds = {}, [], folds_without_repeats(predictions)
    if len(folds) < predictions["fold"].nunique():
        remarks.append("Folds that test a trial again are left out, so that nothing counts twice.")
    predictions, events = (table[table["fold"].isin(folds)] for table in (predictions, events))
    if len(ratios):
        cells["smoothness"] = " to ".join(dict.fromkeys(map(number, (ratios.min(), ratios.max()))))
    # From the events, as predictions.csv skips the very rows in which the EEG was bad.
    if tested_s := _seconds(events, "tested"):
        cells["not valid"] = _percent(_seconds(events, "not_valid") / tested_s)
    if "at_rest" in predictions and predictions["at_rest"].any():
        cells["on at rest"] = _percent(predictions.loc[predictions["at_rest"], "moving"].mean())

    # A flag that is always on misses nothing and never starts, which would read as perfect.
    deciding = predictions.loc[predictions["valid"] & ~predictions["moving"], "fold"].unique()
    if not predictions["valid"].any():
        remarks.append(
            "The EEG was never valid, so nothing was decoded. Check its unit, its reference and "
            "its channels against those of the training data."
        )
        cells.pop("on at rest", None)
    elif len(deciding) < len(folds):
        where = f" in {len(folds) - len(deciding)} of {len(folds)} folds" if len(deciding) else ""
        remarks.append(
            f"The decoder never said that the hand rests{where}: it has no detector of rest, or "
            "one that never turned off. False starts, misses and delays are not counted there."
        )
    events = events[events["fold"].isin(deciding)]
    if _seconds(events, "rest"):
        cells |= _detection(events)
    elif len(deciding):
        remarks.append("With no rest in the test data, there are no starts to count or to time.")
    return _Row(cells, remarks)


def _detection(events: pd.DataFrame) -> dict[str, str]:
    counts, rest_s = events["event"].value_counts(), _seconds(events, "rest")
    false, missed, found = (counts.get(name, 0) for name in ("false_start", "missed", "movement"))
    cells = {"false starts": f"{60 * false / rest_s:.1f} a minute ({false} in {rest_s:.0f} s)"}
    if missed + found:
        cells["missed"] = f"{missed} of {missed + found}"
    if len(delays_s := events["delay_s"].dropna()):
        cells["median delay"] = f"{number(np.median(delays_s))} s (n = {len(delays_s)})"
    return cells


def _seconds(events: pd.DataFrame, name: str) -> float:
    return float(events.loc[events["event"] == name, "duration_s"].sum())


def _percent(share: float) -> str:
    return "<0.1%" if 0 < share < 0.001 else f"{share:.1%}"
