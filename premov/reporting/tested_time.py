"""Which time a run tested: whether rest was part of it, each trial once, and without a break."""

import numpy as np
import pandas as pd

from premov.notes import SEEN
from premov.storage.run_folder import RunFolder

_LONGEST_LOSS_S = 1.0  # of the marker, where one trial's time ends and the next one's begins


def has_rest_included(run: RunFolder) -> bool:
    """A run of an older release has no such key, and a classifier ignores it."""
    return bool(run.config.get("include_rest")) and not run.manifest.classes


def is_device(run: RunFolder) -> bool:
    return bool(run.config.get("device", {}).get("enabled")) and not run.manifest.classes


def folds_without_repeats(predictions: pd.DataFrame) -> list[str]:
    """From one subject's rows: the folds, less each that tests a trial of an earlier one again."""
    trials = predictions[["fold", "recording", "trial"]].drop_duplicates()
    folds, seen = [], set[tuple[str, int]]()
    for fold, own in trials.groupby("fold", sort=False):
        if seen.isdisjoint(tested := set(zip(own["recording"], own["trial"], strict=True))):
            folds.append(fold)
            seen |= tested
    return folds


def longest_stretch(predictions: pd.DataFrame, sfreq: float) -> pd.DataFrame:
    """From one subject's rows: the most that one fold's decoder gave in a row, in one recording.

    ``predictions.csv`` skips the samples with no target. Those do not end a stretch.
    """
    longest = predictions[:0]
    for _, rows in predictions.groupby(["fold", "recording"], sort=False):
        rows = rows.sort_values("time_s", kind="stable").drop_duplicates("time_s")
        step_s, trials_on = np.diff(rows["time_s"]), np.diff(rows["trial"])
        is_loss = (trials_on == 0) | ((trials_on == 1) & (step_s < _LONGEST_LOSS_S))
        edges = np.r_[0, 1 + np.flatnonzero((step_s > 1.5 / sfreq) & ~is_loss), len(rows)]
        if np.diff(edges).max() > len(longest):
            first = np.diff(edges).argmax()
            longest = rows.iloc[edges[first] : edges[first + 1]]
    return longest


def source_saw_test(run: RunFolder) -> bool:
    """Whether the stored decoder that the run began with was trained on its test trials."""
    notes = run.table("notes")
    return not notes.empty and bool((notes["item"] == SEEN).any())
