"""Amplifiers' files. A format is an `EegFormat` in its own module, listed in ``formats.py``."""
