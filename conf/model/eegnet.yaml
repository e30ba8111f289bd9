# @package _global_
# EEGNet, from braindecode.

model:
  name: eegnet
  network: EEGNet
  options: {}
window:
  lag_ms: 990
