# @package _global_
# A decoder that can drive a device, for any dataset. See docs/devices.md.
defaults:
  - override /preprocess: causal
  - override /model: long_ridge
  - _self_

include_rest: true
device:
  enabled: true
split:
  val_fraction: 0.25  # the thresholds and the smoothing are chosen on these trials
