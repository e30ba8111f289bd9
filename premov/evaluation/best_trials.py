"""The best hyperparameters of each study, from a run's ``tuning.csv``."""

import ast
from contextlib import suppress
from typing import Any

import pandas as pd

from premov.config.settings import PRESET_GROUPS
from premov.storage.run_folder import RunFolder


def winners(run: RunFolder) -> dict[str, dict[str, Any]]:
    """Map each study, such as ``S1/0``, to its best values, with four significant digits."""
    trials = run.table("tuning")
    if trials.empty:
        return {}
    # A column that is named after a group, such as optimizer, holds the names of its presets.
    trials = trials.rename(columns={group: f"{group}.name" for group in PRESET_GROUPS})
    keys = [column for column in trials.columns if "." in column or column == "ensemble"]
    chosen = trials[trials["chosen"]].to_dict("records")
    return {str(row["study"]): {key: _parse_cell(row[key]) for key in keys} for row in chosen}


def _parse_cell(cell: Any) -> Any:
    """Turn a cell of ``tuning.csv`` back into a setting's value."""
    if isinstance(cell, str):
        if cell.startswith(("[", "{")):
            with suppress(ValueError, SyntaxError, RecursionError, MemoryError):
                return ast.literal_eval(cell)  # it is Python's spelling, as in [None, 0.5]
        return cell or None
    if isinstance(cell, float):
        if pd.isna(cell):
            return None
        return int(cell) if cell.is_integer() else float(f"{cell:.4g}")
    return cell
