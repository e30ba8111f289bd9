# PhysioNet's imagined fists, which premov fetch downloads. Unless data.cues says otherwise, the
# targets are active (1 during a cue) and side (-1 for the left fist, and 1 for the right).

defaults:
  - override /preprocess@_global_.preprocess: generic
  - _self_

name: physionet
# The folder that holds the people's folders, directly or in MNE's layout.
root: data/physionet
subjects: null
# The runs to read. In runs 3, 7 and 11 the fists really move.
runs: [4, 8, 12]
classes: []
epoch_s: null
