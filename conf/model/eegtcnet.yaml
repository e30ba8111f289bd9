# @package _global_
# EEGTCNet, from braindecode.

model:
  name: eegtcnet
  network: EEGTCNet
  options: {}
window:
  lag_ms: 990
