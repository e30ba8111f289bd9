defaults:
  - override /preprocess@_global_.preprocess: generic
  - _self_

name: files
root: ???  # one EEG file, one subject's folder, or a folder of subjects' folders
subjects: null
pattern: null  # which files, and whose, like "{subject}_run{run}.edf"; * is any text. EEG in tables needs one
sfreq: null  # the sampling rate in Hz, for EEG files that do not state it
eeg_unit: null  # V, mV, uV or nV, for EEG files that do not state it
stream: null  # which of an XDF file's EEG streams, by its name; or which matrix of a MATLAB file
targets: []  # channels, or columns of a table or stream, to decode
trials: []  # events that start trials, a column that numbers them, or speed; none: blocks
classes: []  # events, or values of label_column, to tell apart; T1+T2 is one class
label_column: null  # a column that holds the class
epoch_s: null  # [start, stop] of a trial, from its event; null: as long as the event lasts
rename: null  # new names for channels, like {A1: Fp1}
max_gap_s: 0.1  # longer gaps in the targets are masked, shorter ones bridged
min_likelihood: null  # below it, a tracked point is missing; null: 0.6; 0: keep every point
where: null  # which rows of a tracker's table, like +data.where.hand=right
kinematics: null  # the table beside each EEG file, like "{stem}_hand.csv"
time_column: null  # null: the column whose name says time
ticks_per_s: null  # 1000 for times in ms, 60 for frames at 60 Hz; null: as the header says
offset_s: 0.0  # EEG time = table time + offset_s
sync: null  # [EEG event or channel, table column] with the same triggers: fits offset and drift
