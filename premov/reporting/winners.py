"""The best hyperparameters of each study, from a run's ``tuning.csv``."""

from typing import Any

import pandas as pd

from premov.nesting import parse_yaml
from premov.storage.run_folder import RunFolder


def winners(run: RunFolder) -> dict[str, dict[str, Any]]:
    """Map each study, such as ``S1/0``, to its best values, with four significant digits."""
    trials = run.table("tuning")
    if trials.empty:
        return {}
    keys = [column for column in trials.columns if "." in column]
    chosen = trials[trials["chosen"]].to_dict("records")
    return {str(row["study"]): {key: _parse_cell(row[key]) for key in keys} for row in chosen}


def _parse_cell(cell: Any) -> Any:
    """Turn a cell of ``tuning.csv`` back into a setting's value."""
    if isinstance(cell, str):
        if cell.startswith(("[", "{")):
            return parse_yaml(cell, "tuning.csv")
        return cell or None
    if isinstance(cell, float):
        if pd.isna(cell):
            return None
        return int(cell) if cell.is_integer() else float(f"{cell:.4g}")
    return cell
