"""What ``importance.csv`` says in short: the items that matter most, and the channels in order."""

import pandas as pd

from premov.channels import canonical
from premov.evaluation.statistics import paired_t
from premov.reporting.text_tables import Table, number
from premov.storage.run_folder import RunFolder

_KINDS = {"channel": ("channels", 4), "band": ("bands (Hz)", 2), "lag": ("lags (ms)", 2)}
_HANDFUL = 4  # subjects
_LEAST_DROP = 0.02  # of many items, a few get an interval above 0 by chance, and with little fall


def is_explained(importance: pd.DataFrame) -> bool:
    """A network's own run has the channels alone."""
    return len(importance) > 0 and bool((importance["kind"] != "channel").any())


def over_subjects(importance: pd.DataFrame) -> pd.DataFrame:
    """The mean of each item over those who have it, and whether it ``is_clear``.

    With several subjects, the interval is across them. For a handful that says little, so an item
    is also clear if it is so for most of them.
    """
    importance = importance.assign(is_clear=importance["ci_low"] > 0)
    if importance["subject"].nunique() == 1:
        return importance
    rows, same_item = [], importance["item"].map(canonical)
    for _, own in importance.groupby(["target", "kind", same_item], sort=False):
        mean = paired_t(own["r_drop"].dropna().to_numpy())
        is_clear = own["is_clear"].mean() > 0.5 or (mean.n > _HANDFUL and mean.ci_low > 0)
        found = {"r_drop": mean.difference, "ci_low": mean.ci_low, "ci_high": mean.ci_high}
        rows.append(
            {**own.iloc[0], **found, "model_r": own["model_r"].mean(), "is_clear": is_clear}
        )
    return pd.DataFrame(rows)


def clear_items(rows: pd.DataFrame, most: int) -> pd.DataFrame:
    return rows[rows["is_clear"] & (rows["r_drop"] >= _LEAST_DROP)].nlargest(most, "r_drop")


def what_matters(run: RunFolder) -> list[Table]:
    """For a run of ``explain``: each target's most important channels, bands and lags."""
    if not is_explained(importance := run.table("importance")):
        return []
    rows = []
    for target, own in over_subjects(importance).groupby("target", sort=False):
        for kind, (heading, most) in _KINDS.items():
            top = clear_items(own[own["kind"] == kind], most)
            items = [f"{row.item} {number(row.r_drop)}" for row in top.itertuples()]
            from_r = number(own.loc[own["kind"] == kind, "model_r"].mean())
            rows.append([str(target), heading, from_r, ", ".join(items) or "nothing clear"])
    caption = (
        "The items with the largest fall in r when they are replaced by the same EEG from another "
        f"time, if it is at least {_LEAST_DROP} and its 95% interval lies above 0. With several "
        "subjects it is their mean, and may be clear for most of them instead. model r is what it "
        "falls from: the model's own r, before any smoothing and before a device's limits."
    )
    return [
        Table(
            "What matters most", ["target", "kind", "model r", "item and fall in r"], rows, caption
        )
    ]


def channel_ranking(run: RunFolder) -> list[Table]:
    """For a run of ``explain``: the channels, by their largest fall in any target's r."""
    if not is_explained(importance := run.table("importance")):
        return []
    channels = over_subjects(importance).query("kind == 'channel'")
    best = channels.sort_values("r_drop", ascending=False).drop_duplicates("item")
    rows = [
        [str(rank), row.item, row.target, *map(number, (row.r_drop, row.ci_low, row.ci_high))]
        for rank, row in enumerate(best.itertuples(), 1)
    ]
    caption = (
        "For a cheaper cap, train again with the first few in preprocess.channels, and test that "
        "decoder on new recordings, since these have now helped to choose it. Neighbouring "
        "channels stand in for each other, so each may look less needed than they are together."
    )
    header = ["rank", "channel", "for target", "fall in r", "from", "to"]
    return [Table("The channels in order", header, rows, caption)]
