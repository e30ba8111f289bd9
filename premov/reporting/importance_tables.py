"""What ``importance.csv`` says in short: the items that matter most, and the channels in order."""

import pandas as pd

from premov.channels import canonical
from premov.evaluation.statistics import paired_t
from premov.reporting.text_tables import Table, number
from premov.storage.run_folder import RunFolder

_KINDS = {"channel": ("channels", 4), "band": ("bands (Hz)", 2), "lag": ("lags (ms)", 2)}
_LEAST_DROP = 0.02  # of many items, a few get an interval above 0 by chance, and with little fall


def is_explained(importance: pd.DataFrame) -> bool:
    """A network's own run has the channels alone."""
    return len(importance) > 0 and bool((importance["kind"] != "channel").any())


def over_subjects(importance: pd.DataFrame) -> pd.DataFrame:
    """The mean of each item over those who have it. The interval is then across subjects."""
    if importance["subject"].nunique() == 1:
        return importance
    rows, same_item = [], importance["item"].map(canonical)
    for (target, kind, _), own in importance.groupby(["target", "kind", same_item], sort=False):
        mean = paired_t(own["r_drop"].dropna().to_numpy())
        rows.append((target, kind, own["item"].iloc[0], mean.difference, mean.ci_low, mean.ci_high))
    return pd.DataFrame(rows, columns=["target", "kind", "item", "r_drop", "ci_low", "ci_high"])


def clear_items(rows: pd.DataFrame, most: int) -> pd.DataFrame:
    clear = rows[(rows["ci_low"] > 0) & (rows["r_drop"] >= _LEAST_DROP)]
    return clear.nlargest(most, "r_drop")


def what_matters(run: RunFolder) -> list[Table]:
    """For a run of ``explain``: each target's most important channels, bands and lags."""
    if not is_explained(importance := run.table("importance")):
        return []
    rows = []
    for target, own in over_subjects(importance).groupby("target", sort=False):
        for kind, (heading, most) in _KINDS.items():
            top = clear_items(own[own["kind"] == kind], most)
            items = [f"{row.item} {number(row.r_drop)}" for row in top.itertuples()]
            rows.append([str(target), heading, ", ".join(items) or "nothing clear"])
    caption = (
        "The items with the largest fall in r when they are replaced by the same EEG from another "
        f"time, if it is at least {_LEAST_DROP} and its 95% interval lies above 0. With several "
        "subjects, it is their mean. importance.csv has every item."
    )
    return [Table("What matters most", ["target", "kind", "item and fall in r"], rows, caption)]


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
