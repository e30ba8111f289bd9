# @package _global_
# Deep4Net, from braindecode.

model:
  name: deep4net
  network: Deep4Net
  options: {}
window:
  lag_ms: 990
