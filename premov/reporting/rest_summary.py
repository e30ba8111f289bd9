"""How still a decoder's output is while the hand rests, or that nobody has looked."""

import pandas as pd

from premov.notes import listing
from premov.reporting.findings import Caution
from premov.reporting.tested_time import has_rest_included
from premov.reporting.text_tables import Table, number, quantity
from premov.storage.run_folder import RunFolder

PATH_RATIO = (
    "how far the output travels, over how far the hand does. Far above 1 it jitters, and far "
    "below 1 it hardly moves."
)


def rest_table(run: RunFolder, scores: pd.DataFrame) -> Table:
    """``scores`` has a row per subject and target. The table has none if no rest was scored."""
    scores = scores.reindex(columns=["rmse_rest", "speed_rest", "path_ratio"])
    if scores["rmse_rest"].isna().all():
        return Table("At rest", [], [])
    each = list(scores.iterrows())
    if len(scores.index.unique("subject")) > 1:
        means = scores.groupby("target", sort=False).mean()
        each += [(("(mean)", target), values) for target, values in means.iterrows()]
    units = dict(zip(run.manifest.targets, run.manifest.units, strict=True))
    rows = [
        [
            subject,
            target,
            quantity(values["rmse_rest"], units[target]),
            quantity(values["speed_rest"], _per_second(units[target])),
            number(values["path_ratio"]),
        ]
        for (subject, target), values in each
    ]
    caption = [
        "Rest is the time outside the trials in which the measured hand is still.",
        "error at rest: how far the output is from the hand, as a root mean square (rmse_rest).",
        "speed at rest: how fast the output changes, on average (speed_rest). 0 is fully still.",
        f"path ratio: over all the test data, {PATH_RATIO}",
    ]
    header = ["subject", "target", "error at rest", "speed at rest", "path ratio"]
    return Table("At rest", header, rows, "\n".join(caption))


def rest_cautions(run: RunFolder) -> list[Caution]:
    """For a regression whose scores say nothing about rest, for some subjects or for all."""
    if not has_rest_included(run):
        why = (
            "No score here says whether the output stays still while the hand does. To drive "
            "something, use experiment=device."
        )
        return [Caution("Rest was never tested (see include_rest=true).", why)]
    results = run.table("results")
    at_rest = results[(results["split"] == "test") & (results["metric"] == "rmse_rest")]
    counts = at_rest.groupby("subject", sort=False)["value"].count()
    if not (without := list(counts.index[counts == 0])):
        return []
    whose = "" if len(without) == len(counts) else f" of subject {listing(without, 4)}"
    why = "Record the time between the movements too, with the hand still."
    return [Caution(f"The test data{whose} hold no rest, so rest was never tested.", why)]


def _per_second(unit: str) -> str:
    for rate, faster in (("/s^2", "/s^3"), ("/s", "/s^2")):
        if unit.endswith(rate):
            return unit.removesuffix(rate) + faster
    return f"{unit}/s" if unit else "per s"
