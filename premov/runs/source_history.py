"""Whom a stored decoder was trained on. Only its run folder knows, and that may not last."""

from pathlib import Path

from premov.errors import PremovError
from premov.notes import listing
from premov.storage.files import checkpoint_stems
from premov.storage.run_folder import RunFolder


def source_data(source: str) -> str:
    """Words that follow "trained on", or nothing if ``source`` is not a run or a part of one."""
    path = Path(source)
    if not path.exists():
        return ""
    run = RunFolder(path if path.is_dir() else path.absolute().parent.parent)
    try:
        config, earlier, results = run.config, run.manifest.source_data, run.table("results")
        subjects, data = list(results["subject"].unique()), f"data={config['data']['name']}"
    except (PremovError, KeyError):
        return ""
    if "source" in config:  # it holds copies of what it scored
        return earlier
    if not config.get("pool") and config["split"]["name"] != "leave_one_subject_out":
        stems = [f"{file.stem}_" for file in (run.checkpoints if path.is_dir() else [path])]
        starts = {s: tuple(f"{stem}_" for stem in checkpoint_stems(s)) for s in subjects}
        subjects = [s for s in subjects if any(stem.startswith(starts[s]) for stem in stems)]
        if len(subjects) > 1:
            return f"the same subject ({data})"
    whom = f"{len(subjects)} subjects" if len(subjects) > 1 else "one subject"
    words = f"{whom} ({listing(subjects, 12)}; {data})"
    if "adapted_from" in config:
        words += f", starting from a decoder of {earlier or config['adapted_from']['name']}"
    return words
