"""Properties of a run on which its tables, figures and methods paragraph all depend."""

from premov.notes import Code
from premov.storage.run_folder import RunFolder, find_notes


def has_rest_included(run: RunFolder) -> bool:
    """Return whether rest was scored. A classifier ignores ``include_rest``."""
    return run.config["include_rest"] and not run.manifest.classes


def is_device(run: RunFolder) -> bool:
    return run.config["device"]["enabled"] and not run.manifest.classes


def source_saw_test(run: RunFolder) -> bool:
    """Return whether the decoder that the run started from was trained on the run's test trials."""
    return bool(find_notes(run, Code.TRAINED_ON_TEST))
