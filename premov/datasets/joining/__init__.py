"""Joining EEG to its targets and trials, which turns an `Acquisition` into recordings."""
