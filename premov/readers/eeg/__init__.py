"""Readers of EEG files: one `EegFormat` per module, listed in ``formats.py``."""
