defaults:
  - override /preprocess@_global_.preprocess: iackd
  - _self_

name: iackd
root: ???  # the authors' s<n> folders, or one person's eeg_leap_*.mat
subjects: null
