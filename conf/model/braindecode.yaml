# @package _global_
model:
  name: braindecode
  network: ???  # any class in braindecode.models
  options: {}  # its arguments, such as +model.options.drop_prob=0.3
window:
  lag_ms: 990
