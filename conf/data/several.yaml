# The subjects of several datasets as one, for pooled training. Their targets must match.

defaults:
  - override /preprocess@_global_.preprocess: generic
  - _self_

name: several
# The keys of each source, such as [{name:physionet,root:A},{name:files,root:B}].
sources: ???
subjects: null
# These are the defaults of the sources, as in data=files.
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
  cropped_start: null
  trigger_slips: null
  stray_triggers: null
  stated_units: null
  run_scale: null
  run_turn: null
