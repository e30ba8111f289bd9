"""Persyst: a layout file that names its data file."""

from premov.readers.eeg.base import LinkedFilesFormat


class Persyst(LinkedFilesFormat):
    suffixes = (".lay",)
