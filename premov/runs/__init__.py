"""The commands that write a run folder: train, tune, evaluate, adapt, explain and rerun."""
