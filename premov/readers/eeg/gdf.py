"""The General Data Format."""

from premov.readers.eeg.base import OneFileFormat


class Gdf(OneFileFormat):
    suffixes = (".gdf",)
