"""Synchronising EEG, targets and trials, which turns an `Acquisition` into recordings."""
