"""Summaries of ``importance.csv``: the most important items, and the channel ranking."""

import pandas as pd

from premov.channels import canonical
from premov.evaluation.statistics import paired_t
from premov.reporting.text_tables import Table, number
from premov.storage.run_folder import RunFolder

# Each kind's heading, and how many of its items are listed.
_KINDS = {"channel": ("channels", 4), "band": ("bands (Hz)", 2), "lag": ("lags (ms)", 2)}
_FEW_SUBJECTS = 4  # with this many subjects or fewer, an interval across them says little
_MIN_DROP = 0.02  # among many items, a few small drops are significant by chance


def is_explained(importance: pd.DataFrame) -> bool:
    """Return whether the table is from ``premov explain``. A training run has only channels."""
    return len(importance) > 0 and bool((importance["kind"] != "channel").any())


def over_subjects(importance: pd.DataFrame) -> pd.DataFrame:
    """Average each item over the subjects who have it, and mark whether it ``is_clear``.

    An item is clear if its interval lies above 0. With several subjects, the interval is across
    them. That has little power with few subjects, so an item is also clear if it is for most of
    them.
    """
    importance = importance.assign(is_clear=importance["ci_low"] > 0)
    if importance["subject"].nunique() == 1:
        return importance
    rows, same_item = [], importance["item"].map(canonical)
    for _, item_rows in importance.groupby(["target", "kind", same_item], sort=False):
        mean = paired_t(item_rows["r_drop"].dropna().to_numpy())
        is_clear = item_rows["is_clear"].mean() > 0.5 or (
            mean.n > _FEW_SUBJECTS and mean.ci_low > 0
        )
        estimate = {"r_drop": mean.difference, "ci_low": mean.ci_low, "ci_high": mean.ci_high}
        rows.append(
            {
                **item_rows.iloc[0],
                **estimate,
                "model_r": item_rows["model_r"].mean(),
                "is_clear": is_clear,
            }
        )
    return pd.DataFrame(rows)


def clear_items(rows: pd.DataFrame, count: int) -> pd.DataFrame:
    """Select up to ``count`` of the clear items, by their drop in r."""
    return rows[rows["is_clear"] & (rows["r_drop"] >= _MIN_DROP)].nlargest(count, "r_drop")


def what_matters(run: RunFolder) -> list[Table]:
    """Tabulate each target's most important channels, bands and lags, for ``premov explain``."""
    if not is_explained(importance := run.table("importance")):
        return []
    rows = []
    for target, target_rows in over_subjects(importance).groupby("target", sort=False):
        for kind, (heading, count) in _KINDS.items():
            top = clear_items(target_rows[target_rows["kind"] == kind], count)
            items = [f"{row.item} {number(row.r_drop)}" for row in top.itertuples()]
            model_r = number(target_rows.loc[target_rows["kind"] == kind, "model_r"].mean())
            rows.append([str(target), heading, model_r, ", ".join(items) or "nothing clear"])
    caption = (
        "The items with the largest drop in r when they are replaced by a time-shifted copy, if "
        f"it is at least {_MIN_DROP} and its 95% interval lies above 0. With several subjects "
        "it is their mean, and may be significant for most of them instead. model r is the "
        "baseline: the model's own r, before any smoothing and before a device's limits."
    )
    return [
        Table(
            "What matters most", ["target", "kind", "model r", "item and drop in r"], rows, caption
        )
    ]


def channel_ranking(run: RunFolder) -> list[Table]:
    """Rank the channels by their largest drop in any target's r, for ``premov explain``."""
    if not is_explained(importance := run.table("importance")):
        return []
    channels = over_subjects(importance).query("kind == 'channel'")
    best = channels.sort_values("r_drop", ascending=False).drop_duplicates("item")
    rows = [
        [str(rank), row.item, row.target, *map(number, (row.r_drop, row.ci_low, row.ci_high))]
        for rank, row in enumerate(best.itertuples(), 1)
    ]
    caption = (
        "For a smaller montage, train again with the first few in preprocess.channels, and test "
        "that decoder on new recordings, since these were used for the selection. Neighbouring "
        "channels are redundant, so each may look less important than they are together."
    )
    header = ["rank", "channel", "for target", "drop in r", "CI low", "CI high"]
    return [Table("Channel ranking", header, rows, caption)]
