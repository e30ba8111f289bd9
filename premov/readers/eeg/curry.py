"""Compumedics' Curry."""

from premov.readers.eeg.base import EegFormat


class Curry(EegFormat):
    suffixes = (".cdt", ".dap")
    package = "curryreader"
