"""All the scores that a caution rests on, for one subject."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from premov.channels import find_channel
from premov.evaluation.audit import linear_controls, source_controls
from premov.evaluation.audit.muscle_control import ABOVE_BETA_HZ, muscle_r
from premov.evaluation.probe import Tested
from premov.evaluation.trial_arrays import mean_trial
from premov.folds.splits import Fold
from premov.preprocessing.cleaning import Cleanings
from premov.preprocessing.signals import Signals

_NOTICEABLE = 0.05  # a fall in r, below which it does not matter whether muscles could explain it


@dataclass(frozen=True, eq=False)
class ControlFold:
    """A fold for the controls that fit something, and the decoder whose window they take."""

    fold: Fold
    cleanings: Cleanings
    like: Tested


def controls(
    signals: Signals, tests: Sequence[Tested], folds: Sequence[ControlFold]
) -> pd.DataFrame:
    """The columns of audit.csv from ``eye_r`` on, with a row for each target."""
    table = pd.DataFrame(
        np.nan,
        range(len(signals.layout.targets)),
        [*linear_controls.COLUMNS, *source_controls.COLUMNS, "muscle_r"],
    )
    parts, layout = [one.like.decoder.parts for one in folds], signals.layout
    if folds:
        each = [
            linear_controls.control_scores(signals, f.fold, f.cleanings, p.model.shape, p.gap)
            for f, p in zip(folds, parts, strict=True)
        ]
        table[list(linear_controls.COLUMNS)] = mean_trial(np.array(each)).T
    if tests:
        table[list(source_controls.COLUMNS)] = source_controls.source_scores(signals, tests).T
    may_matter = (table["model_r"] - table["r_edge_replaced"] > _NOTICEABLE).any()
    if folds and may_matter and (sfreq := parts[0].filters.sfreq) > 2.2 * ABOVE_BETA_HZ:
        table["muscle_r"] = mean_trial(np.array([muscle_r(signals, f.fold, sfreq) for f in folds]))
    inputs = (name for test in tests[:1] for name in test.affine.channels)
    table["eog_input"] = any(find_channel(name, layout.eog + layout.eog_inputs) for name in inputs)
    return table
