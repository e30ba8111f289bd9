"""What is EEG and what is not, judged from the signal, whatever its source."""

from premov.preprocessing.quality.stretches import BadStretch, find_bad_stretches
from premov.preprocessing.quality.verdicts import ChannelVerdict, judge_channels

__all__ = ["BadStretch", "ChannelVerdict", "find_bad_stretches", "judge_channels"]
