"""The settings of tuned runs: their winners' values, and not those that a search started from."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from premov.config.presets import configure, preset_names
from premov.config.settings import PRESET_GROUPS
from premov.config.typed import plain
from premov.evaluation.across_runs.run_settings import TUNED, Flat, flatten
from premov.evaluation.best_trials import winners
from premov.storage.run_folder import RunFolder


def with_winners(runs: Mapping[RunFolder, Flat]) -> dict[RunFolder, dict[str, str]]:
    """Give each searched key the value that won, or `TUNED` if several did.

    Runs of the same search, as for other subjects or seeds, are judged together and stay pooled.
    """
    searches: dict[frozenset[tuple[str, str]], list[RunFolder]] = defaultdict(list)
    best = {run: [flatten(values) for values in winners(run).values()] for run in runs}
    for run, settings in runs.items():
        searched = {key: TUNED for values in best[run] for key in values}
        searches[frozenset((dict(settings) | searched).items())].append(run)

    tuned = {}
    for members in searches.values():
        studies = [values for run in members for values in best[run]]
        won = {
            key: value if all(other.get(key) == value for other in studies) else TUNED
            for values in studies[:1]
            for key, value in values.items()
        }
        for run in members:
            tuned[run] = _with_presets(runs[run], won, run) | won
    return tuned


def _with_presets(settings: Flat, won: Flat, run: RunFolder) -> dict[str, str]:
    """Give each searched group its winning preset's keys, except those that were set."""
    changed = dict(settings)
    for group in won.keys() & PRESET_GROUPS:
        fixed, preset = run.config.get("overridden", ()), dict[str, Any]()
        if won[group] in preset_names(group):
            preset = plain(getattr(configure(**{group: won[group]}), group))
        kept = {k: v for k, v in changed.items() if k in fixed or not k.startswith(f"{group}.")}
        changed = flatten(preset, f"{group}.") | kept
    return changed
