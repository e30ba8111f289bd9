defaults:
  - override /preprocess@_global_.preprocess: generic
  - _self_

name: moabb
dataset: ???  # a class of moabb.datasets, like Ofner2017
subjects: null
sessions: null  # MOABB's names, like [0execution]; null: all, but Ofner2017's imagined one
targets: []  # channels, or columns of a table or stream, to decode
trials: []  # events that start trials, a column that numbers them, or speed; none: blocks
classes: []  # events, or values of label_column, to tell apart; T1+T2 is one class
label_column: null  # a column that holds the class
epoch_s: null  # [start, stop] of a trial, from its event; null: as long as the event lasts
rename: null  # new names for channels, like {A1: Fp1}
max_gap_s: 0.1  # longer gaps in the targets are masked, shorter ones bridged
min_likelihood: null  # below it, a tracked point is missing; null: 0.6; 0: keep every point
