# Recordings in the Brain Imaging Data Structure. Most keys are those of data=files.

defaults:
  - override /preprocess@_global_.preprocess: generic
  - _self_

name: bids
# The top of the BIDS tree, a folder within it, or one recording.
root: ???
subjects: null
# The BIDS task to read. null reads every task.
task: null
eeg_unit: null
targets: []
trials: []
classes: []
label_column: null
epoch_s: null
rename: null
max_gap_s: 0.1
min_likelihood: null
where: null
cues: null
checks: true
repair:
  low_likelihood: null
  sentinels: null
  zero_rows: null
  frozen_rows: null
  swapped_markers: null
  leaps: null
  wrapped_angles: null
  quaternion_signs: null
  clock_set_back: null
  clock_set_forward: null
  lost_frames: null
  stated_units: null
  run_scale: null
  run_turn: null
