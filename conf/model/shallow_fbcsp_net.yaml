# @package _global_
model:
  name: shallow_fbcsp_net
  network: ShallowFBCSPNet
  options: {}
window:
  lag_ms: 990
