"""The settings that won a search, from a run's ``tuning.csv``."""

from typing import Any

import pandas as pd

from premov.nesting import parse_yaml
from premov.storage.run_folder import RunFolder


def winners(run: RunFolder) -> dict[str, dict[str, Any]]:
    """By study, such as ``S1/0``: each searched key's value, with four digits for a fraction."""
    trials = run.table("tuning")
    if trials.empty:
        return {}
    keys = [column for column in trials.columns if "." in column]
    chosen = trials[trials["chosen"]].to_dict("records")
    return {str(row["study"]): {key: _value(row[key]) for key in keys} for row in chosen}


def _value(cell: Any) -> Any:
    if isinstance(cell, str):
        return parse_yaml(cell, "tuning.csv") if cell.startswith(("[", "{")) else cell or None
    if isinstance(cell, float):
        return None if pd.isna(cell) else int(cell) if cell.is_integer() else float(f"{cell:.4g}")
    return cell
