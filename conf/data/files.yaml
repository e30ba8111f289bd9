# Your own recordings, as the amplifier and the tracker saved them.

defaults:
  - override /preprocess@_global_.preprocess: generic
  - _self_

name: files
# Where the recordings are. It is one EEG file, one subject's folder, or a folder of subjects'
# folders.
root: ???
subjects: null
# Which files are EEG, and whose they are, such as "{subject}_run{run}.edf". A * stands for any
# text. EEG in tables needs a pattern.
pattern: null
# The sampling rate in Hz, for EEG files that do not state it.
sfreq: null
# The unit (V, mV, uV or nV), for EEG files that do not state it.
eeg_unit: null
# The name of the EEG stream to read from an XDF file, or of the matrix to read from a MATLAB file.
stream: null
# The channels, or the columns of a table or stream, that are decoded.
targets: []
# What marks the trials. Name the events that start them, or a column that numbers them, or write
# speed to find them where the hand moves. With none, each recording is cut into blocks.
trials: []
# The events, or the values of label_column, that a classifier tells apart. T1+T2 makes one class of
# two.
classes: []
# The column of a table that holds the class.
label_column: null
# A trial's [start,stop] in seconds from its event. With null, a trial lasts as long as its event.
epoch_s: null
# New names for channels, as a mapping from each old name to its new one.
rename: null
# A gap in the targets of up to this many seconds is bridged. A longer one is left out of training
# and scoring.
max_gap_s: 0.1
# A tracked point counts as missing if the tracker's confidence is below this. With null it is 0.6,
# and 0 keeps every point, even one that freezes or leaps.
min_likelihood: null
# Which rows of a tracker's table to read, such as +data.where.hand=right.
where: null
# The tracker's file beside each EEG file, such as "{stem}_hand.csv". {stem} is the EEG file's name
# without its ending.
kinematics: null
# The table's column of times. With null, it is the column whose name says time.
time_column: null
# How many of the table's units of time make a second, such as 1000 for ms or 60 for frames at 60
# Hz. With null, the header decides.
ticks_per_s: null
# The seconds to add to a time in the table to get the time in the EEG.
offset_s: 0.0
# An EEG event or channel, and a table's column or event, that hold the same triggers, such as
# [pulse,ttl]. premov fits the clocks' offset and drift to them.
sync: null
cues: null
