# @package _global_
# EEGConformer, from braindecode.

model:
  name: eegconformer
  network: EEGConformer
  options: {}
window:
  lag_ms: 990
