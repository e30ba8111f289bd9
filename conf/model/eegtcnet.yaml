# @package _global_
model:
  name: eegtcnet
  network: EEGTCNet
  options: {}
window:
  lag_ms: 990
