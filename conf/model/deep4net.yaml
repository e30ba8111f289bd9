# @package _global_
model:
  name: deep4net
  network: Deep4Net
  options: {}
window:
  lag_ms: 990
