"""Readers of motion trackers' exports: one module per format, listed in ``formats.py``."""
