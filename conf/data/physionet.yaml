# PhysioNet's motor imagery of the fists, which premov fetch downloads. Unless data.cues is set, the
# targets are active (1 during a cue) and side (-1 for the left fist, and 1 for the right).

defaults:
  - override /preprocess@_global_.preprocess: generic
  - _self_

name: physionet
# The folder that holds the subjects' folders, directly or in MNE's layout.
root: data/physionet
subjects: null
# The runs to read. Runs 4, 8 and 12 are motor imagery, and 3, 7 and 11 are executed movements.
runs: [4, 8, 12]
classes: []
epoch_s: null
