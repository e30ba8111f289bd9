"""EGI's MFF, in which a recording is a folder."""

from premov.readers.eeg.base import EegFormat


class Egi(EegFormat):
    suffixes = (".mff",)
    package = "mffpy"
