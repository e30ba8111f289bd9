# @package _global_
# ShallowFBCSPNet, from braindecode. It is built on band power, and most recipes keep only what lies
# below 3 Hz. Add 'preprocess.band_hz=[null,null]' to let it see the rhythms.

model:
  name: shallow_fbcsp_net
  network: ShallowFBCSPNet
  options: {}
window:
  lag_ms: 990
