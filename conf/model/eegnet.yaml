# @package _global_
model:
  name: eegnet
  network: EEGNet
  options: {}
window:
  lag_ms: 990
