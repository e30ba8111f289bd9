"""Neuroscan's continuous files."""

from premov.readers.eeg.base import EegFormat


class Neuroscan(EegFormat):
    suffixes = (".cnt",)
