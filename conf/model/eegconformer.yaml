# @package _global_
model:
  name: eegconformer
  network: EEGConformer
  options: {}
window:
  lag_ms: 990
