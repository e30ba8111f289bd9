# @package _global_
# A decoder that can drive a device, for any dataset. See docs/export.md.
defaults:
  - override /model: long_ridge
  - _self_

# The dataset's own recipe, made causal. A narrow band would delay the signal, and hide a hold.
preprocess:
  causal: true
  band_hz: [null, null]
  band_filter: butterworth
  band_order: 2
  channels: null
include_rest: true
device:
  enabled: true
split:
  val_fraction: 0.25  # the thresholds and the smoothing are chosen on these trials
