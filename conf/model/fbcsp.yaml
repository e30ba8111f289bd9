# @package _global_
# It brings its own recipe, because the usual 3 Hz low-pass removes the bands that it reads.
defaults:
  - override /preprocess: heger
  - _self_

model:
  name: fbcsp
  edges_hz: [1, 4, 8, 12, 16, 20, 24, 28]
  threshold: 1.5  # cm/s, between still and moving
  filters_per_class: 2
  n_selected: 10  # for each target, by mutual information
  centred: false  # true puts the variance's window around the sample, and so reads the future
window:
  lag_ms: 990  # the variance's window
