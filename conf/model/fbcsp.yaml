# @package _global_
# Regression on filter-bank common spatial patterns (CSP). It brings its own preprocessing, because
# the default delta-band filter removes the bands that it reads.

defaults:
  - override /preprocess: heger
  - _self_

model:
  name: fbcsp
  # The edges of the bands, in Hz.
  edges_hz: [1, 4, 8, 12, 16, 20, 24, 28]
  # The speed, in cm/s, that separates still from moving.
  threshold: 1.5
  # The number of CSP filters for each band and class of movement.
  filters_per_class: 2
  # How many of those filters are selected for each target, by mutual information.
  n_selected: 10
  # With true, the variance window is centred on the predicted sample, which is non-causal.
  centred: false
window:
  # The window over which the variance is taken, in ms.
  lag_ms: 990
