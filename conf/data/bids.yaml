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
