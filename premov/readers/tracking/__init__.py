"""Trackers' files. An export is a function in its own module, listed in ``formats.py``."""
