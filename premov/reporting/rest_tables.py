"""The tables and cautions on a decoder's behaviour at rest, and on its use as a device."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from premov.notes import listing
from premov.reporting.findings import Caution, first_sentence
from premov.reporting.run_properties import has_rest_included
from premov.reporting.text_tables import MEAN_ROW, Table, number, quantity
from premov.storage.run_folder import RunFolder

_PATH_RATIO = (
    "the decoded path length divided by the measured one. Far above 1 the output jitters, and far "
    "below 1 it hardly moves."
)

_DEVICE_METRICS = {
    "false starts": "movement onsets detected while the hand rests, per minute of rest, with "
    "their count and the time at rest.",
    "on at rest": "the share of the rest time in which movement is detected.",
    "missed": "the movements that were never detected.",
    "median delay": "the latency from movement onset to detection. It is negative if detection "
    "comes first, by at most 0.5 s. A movement has no delay if it was detected earlier still, or "
    "if its onset was not tracked; n is how many have one.",
    "smoothness": f"the path ratio, which is {_PATH_RATIO} The range is over the targets.",
    "not valid": "the share of the time in which the EEG was unlike the training data, and was "
    "therefore not decoded.",
}


@dataclass(frozen=True)
class _DeviceRow:
    """A subject's ``cells`` by heading, without the undefined ones, which ``remarks`` explain."""

    cells: dict[str, str]
    remarks: list[str]


def rest_table(run: RunFolder, scores: pd.DataFrame) -> Table:
    """Tabulate ``scores`` by subject and target. The table is empty if no rest was scored."""
    scores = scores.reindex(columns=["rmse_rest", "speed_rest", "path_ratio"])
    if scores["rmse_rest"].isna().all():
        return Table("At rest", [], [])
    score_rows = list(scores.iterrows())
    if len(scores.index.unique("subject")) > 1:
        means = scores.groupby("target", sort=False).mean()
        score_rows += [((MEAN_ROW, target), values) for target, values in means.iterrows()]
    units = dict(zip(run.manifest.targets, run.manifest.units, strict=True))
    rows = [
        [
            subject,
            target,
            quantity(values["rmse_rest"], units[target]),
            quantity(values["speed_rest"], _per_second(units[target])),
            number(values["path_ratio"]),
        ]
        for (subject, target), values in score_rows
    ]
    caption = [
        "Rest is the time outside the trials in which the measured hand is still.",
        "error at rest: the root mean square error during rest (rmse_rest).",
        "speed at rest: the output's mean speed during rest (speed_rest). 0 is fully still.",
        f"path ratio: over all the test data, {_PATH_RATIO}",
    ]
    header = ["subject", "target", "error at rest", "speed at rest", "path ratio"]
    return Table("At rest", header, rows, "\n".join(caption))


def rest_cautions(run: RunFolder) -> list[Caution]:
    """Warn if a regression's scores say nothing about rest, for some subjects or for all."""
    if not has_rest_included(run):
        why = (
            "No score here says whether the output stays still while the hand does. To drive a "
            "device, use experiment=device."
        )
        return [Caution("Rest was never tested (see include_rest=true).", why)]
    results = run.table("results")
    at_rest = results[(results["split"] == "test") & (results["metric"] == "rmse_rest")]
    counts = at_rest.groupby("subject", sort=False)["value"].count()
    if not (without_rest := list(counts.index[counts == 0])):
        return []
    subjects = "" if len(without_rest) == len(counts) else f" of subject {listing(without_rest, 4)}"
    why = "Record the time between the movements too, with the hand still."
    return [Caution(f"The test data{subjects} hold no rest, so rest was never tested.", why)]


def device_table(run: RunFolder, scores: pd.DataFrame) -> Table:
    """Tabulate the device metrics, a row per subject. A column that is all n/a is omitted."""
    rows = _device_rows(run, scores)
    shown = [name for name in _DEVICE_METRICS if any(name in row.cells for row in rows.values())]
    caption = "\n".join(f"{name}: {_DEVICE_METRICS[name]}" for name in shown)
    cells = [
        [subject, *(row.cells.get(name, "n/a") for name in shown)] for subject, row in rows.items()
    ]
    return Table("As a device", ["subject", *shown], cells, caption)


def device_cautions(run: RunFolder, scores: pd.DataFrame) -> list[Caution]:
    """Explain the missing cells of `device_table`."""
    rows, cautions = _device_rows(run, scores), []
    for remark in dict.fromkeys(remark for row in rows.values() for remark in row.remarks):
        subjects = [subject for subject, row in rows.items() if remark in row.remarks]
        prefix = "" if len(subjects) == len(rows) else f"{listing(subjects, 4)}: "
        cautions.append(first_sentence(prefix, remark))
    return cautions


def _per_second(unit: str) -> str:
    for rate, faster in (("/s^2", "/s^3"), ("/s", "/s^2")):
        if unit.endswith(rate):
            return unit.removesuffix(rate) + faster
    return f"{unit}/s" if unit else "per s"


def _device_rows(run: RunFolder, scores: pd.DataFrame) -> dict[str, _DeviceRow]:
    if (events := run.table("events")).empty:
        return {}
    ratios = scores.reindex(columns=["path_ratio"])["path_ratio"]
    return {
        subject: _device_row(
            predictions, events[events["subject"] == subject], ratios[subject].dropna()
        )
        for subject, predictions in run.table("predictions").groupby("subject", sort=False)
    }


def _device_row(predictions: pd.DataFrame, events: pd.DataFrame, ratios: pd.Series) -> _DeviceRow:
    cells, remarks = {}, []
    folds = _folds_without_repeats(predictions)
    if len(folds) < predictions["fold"].nunique():
        remarks.append("Folds that test a trial again are left out, so that nothing counts twice.")
    predictions, events = (table[table["fold"].isin(folds)] for table in (predictions, events))
    if len(ratios):
        cells["smoothness"] = " to ".join(dict.fromkeys(map(number, (ratios.min(), ratios.max()))))
    # From the events, as predictions.csv skips exactly the samples with bad EEG.
    if tested_s := _seconds(events, "tested"):
        cells["not valid"] = _percent(_seconds(events, "not_valid") / tested_s)
    if "at_rest" in predictions and predictions["at_rest"].any():
        cells["on at rest"] = _percent(predictions.loc[predictions["at_rest"], "moving"].mean())

    # A flag that is always on has no misses and no false starts, which would look perfect.
    detecting_folds = predictions.loc[
        predictions["valid"] & ~predictions["moving"], "fold"
    ].unique()
    if not predictions["valid"].any():
        remarks.append(
            "The EEG was never valid, so nothing was decoded. Check its unit, its reference and "
            "its channels against those of the training data."
        )
        cells.pop("on at rest", None)
    elif len(detecting_folds) < len(folds):
        where = (
            f" in {len(folds) - len(detecting_folds)} of {len(folds)} folds"
            if len(detecting_folds)
            else ""
        )
        remarks.append(
            f"The decoder never detected rest{where}: it has no rest detector, or one that always "
            "reported movement. False starts, misses and delays are not counted there."
        )
    events = events[events["fold"].isin(detecting_folds)]
    if _seconds(events, "rest"):
        cells |= _detection_cells(events)
    elif len(detecting_folds):
        remarks.append("With no rest in the test data, there are no onsets to count or to time.")
    return _DeviceRow(cells, remarks)


def _detection_cells(events: pd.DataFrame) -> dict[str, str]:
    counts, rest_s = events["event"].value_counts(), _seconds(events, "rest")
    n_false, n_missed, n_detected = (
        counts.get(name, 0) for name in ("false_start", "missed", "movement")
    )
    cells = {"false starts": f"{60 * n_false / rest_s:.1f} a minute ({n_false} in {rest_s:.0f} s)"}
    if n_missed + n_detected:
        cells["missed"] = f"{n_missed} of {n_missed + n_detected}"
    if len(delays_s := events["delay_s"].dropna()):
        cells["median delay"] = f"{number(np.median(delays_s))} s (n = {len(delays_s)})"
    return cells


def _seconds(events: pd.DataFrame, name: str) -> float:
    return float(events.loc[events["event"] == name, "duration_s"].sum())


def _percent(share: float) -> str:
    return "<0.1%" if 0 < share < 0.001 else f"{share:.1%}"


def _folds_without_repeats(predictions: pd.DataFrame) -> list[str]:
    """List one subject's folds, skipping any that tests a trial of an earlier fold again."""
    trials = predictions[["fold", "recording", "trial"]].drop_duplicates()
    folds, seen = [], set[tuple[str, int]]()
    for fold, rows in trials.groupby("fold", sort=False):
        tested = set(zip(rows["recording"], rows["trial"], strict=True))
        if seen.isdisjoint(tested):
            folds.append(fold)
            seen |= tested
    return folds
