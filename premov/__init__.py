"""Decode hand movement from scalp EEG."""
