# Your own recordings, in the amplifier's and the tracker's file formats.

defaults:
  - override /preprocess@_global_.preprocess: generic
  - _self_

name: files
# One EEG file, one subject's folder, or a folder with one folder per subject.
root: ???
subjects: null
# The file name pattern that selects the EEG files and gives their subject, such as
# "{subject}_run{run}.edf". A * matches any text. It is required for EEG in tables.
pattern: null
# The sampling rate in Hz, for EEG files that do not state it.
sfreq: null
# The unit (V, mV, uV or nV), for EEG files that do not state it.
eeg_unit: null
# The name of the EEG stream to read from an XDF file, or of the matrix to read from a MATLAB file.
stream: null
# The targets to decode, as names of channels or of columns in a table or stream.
targets: []
# The events that start trials, a column of trial numbers, or speed to detect trials from the hand's
# speed. If empty, each recording is cut into blocks.
trials: []
# A classifier's classes, as events or as values of label_column. T1+T2 merges two into one class.
classes: []
# The table column that holds the class labels.
label_column: null
# The epoch's [start,stop] in seconds, relative to its event. null uses the event's duration.
epoch_s: null
# A mapping from old channel names to new ones.
rename: null
# The longest gap in the targets that is interpolated, in seconds. Longer gaps are left out of
# training and scoring.
max_gap_s: 0.1
# The tracker's confidence below which a point counts as missing. null means 0.6, and 0 keeps every
# point, even one that freezes or jumps.
min_likelihood: null
# A filter on the rows of a tracker's table, such as +data.where.hand=right.
where: null
# The tracker's file next to each EEG file, such as "{stem}_hand.csv". {stem} is the EEG file's name
# without its extension.
kinematics: null
# The table's timestamp column. null detects it by name.
time_column: null
# The table's time units per second, such as 1000 for ms or 60 for frames at 60 Hz. null takes the
# unit from the header.
ticks_per_s: null
# The offset in seconds that is added to the table's timestamps to put them on the EEG's clock.
offset_s: 0.0
# An EEG event or channel and a table's column or event that record the same sync triggers, such as
# [pulse,ttl]. premov fits the clocks' offset and drift to them.
sync: null
cues: null
