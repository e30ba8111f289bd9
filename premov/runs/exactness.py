"""Whether a rerun can repeat its run exactly, and whether it did."""

import logging
from collections.abc import Iterator, Mapping

import numpy as np

from premov.config.settings import Settings
from premov.datasets.base import Dataset
from premov.runs.lifecycle import changed_data, edited_classes, versions
from premov.runs.skeleton import run_config
from premov.storage.run_folder import RunFolder

log = logging.getLogger("premov")


def what_has_changed(
    run: RunFolder, dataset: Dataset, settings: Settings, source: Mapping[str, str] | None
) -> Iterator[str]:
    """What is not as it was for ``run``, beside the settings. ``source`` is its identity today."""
    stored, config = run.config, run_config(dataset, settings)
    if isinstance(hashes := stored["data_files"], dict) and dataset.subjects is not None:
        stored["data_files"] = {s: hashes[s] for s in config["data_files"] if s in hashes}
    if data := changed_data(stored, config, dataset, run.path):
        yield f"it ran on {data}"
    for name in edited_classes(stored, config):
        yield f"{name} has been edited since"
    if source and source["content"] != (stored.get("source") or stored["adapted_from"])["content"]:
        yield f"{source['name']} is not the decoder that it began with"
    if "refit" not in stored and not run.table("curves").empty:
        yield "an older premov trained its network, to which trainer.name=paper comes closest"
    before, now = run.manifest.versions, versions()
    if others := [f"{k} {v} (now {now[k]})" for k, v in before.items() if now.get(k, v) != v]:
        yield f"it ran with {', '.join(others)}"


def compare_outcomes(old: RunFolder, new: RunFolder) -> None:
    """No hash sees every cause, such as another processor or premov itself, but the results do."""
    for name, what in (("importance", "falls in r"), ("predictions", "predictions")):
        before, now = (run.table(name).select_dtypes("number") for run in (old, new))
        if before.empty or now.empty:
            continue
        shared = before.columns.intersection(now.columns)
        a, b = (np.nan_to_num(table[shared].to_numpy(float)) for table in (before, now))
        if a.shape != b.shape:
            log.warning("The %s differ from those in %s.", what, old.path)
        elif share := (abs(a - b).max(0) / np.ptp([a, b], (0, 1)).clip(1e-30)).max():
            size = f"{100 * float(f'{share:.2g}'):g}% of their range"
            log.warning("The %s differ from those in %s, by up to %s.", what, old.path, size)
        else:
            log.info("The %s are the same as in %s.", what, old.path)
        return
