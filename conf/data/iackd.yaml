# The Intention-Action Conflict EEG-Hand Kinematics Dataset.

defaults:
  - override /preprocess@_global_.preprocess: iackd
  - _self_

name: iackd
# The folder that holds the authors' folders s1, s2 and so on, or one subject's eeg_leap_*.mat.
root: ???
# The subjects to use, such as [s1,s2], or null for all. One who was recorded with both hands counts
# as two, s1_L and s1_R.
subjects: null
