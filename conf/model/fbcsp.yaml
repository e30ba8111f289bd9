# @package _global_
# Regression on filter-bank common spatial patterns (CSP). It brings its own recipe, because the
# usual 3 Hz low-pass removes the bands that it reads.

defaults:
  - override /preprocess: heger
  - _self_

model:
  name: fbcsp
  # The edges of the bands, in Hz.
  edges_hz: [1, 4, 8, 12, 16, 20, 24, 28]
  # The speed, in cm/s, that separates still from moving.
  threshold: 1.5
  # How many mixtures of the channels CSP keeps for each band and class of movement.
  filters_per_class: 2
  # How many of those mixtures are kept for each target. Mutual information chooses them.
  n_selected: 10
  # With true, the variance is taken around the predicted sample, which reads the future.
  centred: false
window:
  # The window over which the variance is taken, in ms.
  lag_ms: 990
