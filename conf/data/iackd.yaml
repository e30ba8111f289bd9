defaults:
  - override /preprocess@_global_.preprocess: iackd
  - _self_

name: iackd
root: ???  # the authors' s<n> folders, or one person's eeg_leap_*.mat
subjects: null  # all found, or some: [s1,s2]; a person with both hands is s1_L and s1_R
