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
# Whether to check the targets and their times. false takes them exactly as the files give them,
# except for a repair that is set to true.
checks: true
# Each repair of the targets: true applies it and false never does. null applies it only where the
# files prove it right, and otherwise warns.
repair:
  # Leave out the rows whose likelihood is below min_likelihood.
  low_likelihood: null
  # Leave out values like -9999, which a tracker writes for a lost point.
  sentinels: null
  # Leave out the rows in which a point jumps to 0,0,0 or -1,-1,-1 and back.
  zero_rows: null
  # Leave out the rows in which a tracker repeats its last position.
  frozen_rows: null
  # Leave out the rows in which two markers have changed places.
  swapped_markers: null
  # Leave out the rows that a point spends elsewhere after a sudden leap.
  leaps: null
  # Unwrap an angle that jumps by a full turn.
  wrapped_angles: null
  # Undo the sign flips of a quaternion.
  quaternion_signs: null
  # Correct the times after the tracker's clock was set back.
  clock_set_back: null
  # Close a gap in the times, as for a clock that was set forward.
  clock_set_forward: null
  # Move the times on where the frame numbers skip.
  lost_frames: null
  # Move a table back by the time that was cropped from the EEG's start.
  cropped_start: null
  # Align each side of a slip between the triggers of data.sync separately.
  trigger_slips: null
  # Leave out the targets beyond the first or last triggers that match.
  stray_triggers: null
  # Convert targets to the unit that most runs state.
  stated_units: null
  # Rescale a run whose targets seem to be in another unit than they state.
  run_scale: null
  # Shift an angle that lies a full turn from that of the other runs.
  run_turn: null
