"""Neuroelectrics' NEDF."""

from premov.readers.eeg.base import OneFileFormat


class Nedf(OneFileFormat):
    suffixes = (".nedf",)
