# A public dataset that the MOABB library downloads. Most keys are those of data=files.

defaults:
  - override /preprocess@_global_.preprocess: generic
  - _self_

name: moabb
# The name of a class in moabb.datasets, such as Ofner2017.
dataset: ???
subjects: null
# The sessions to read, by MOABB's names, such as [0execution]. null reads all except the motor
# imagery session of Ofner2017.
sessions: null
targets: []
trials: []
classes: []
label_column: null
epoch_s: null
rename: null
max_gap_s: 0.1
min_likelihood: null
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
  stated_units: null
  run_scale: null
  run_turn: null
