"""From a dataset and settings to a run folder."""
