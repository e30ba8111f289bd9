# @package _global_
# ShallowFBCSPNet, from braindecode, on 2 s of the rhythms above 4 Hz.

model:
  name: shallow_fbcsp_net
  network: ShallowFBCSPNet
  options: {}
  lengths_s:
    # The length of the first filter, in seconds.
    filter_time_length: 0.1
    # The length of the pooling, in seconds.
    pool_time_length: 0.3
    # The stride of the pooling, in seconds.
    pool_time_stride: 0.06
  # The frequency band that it needs, in Hz. A run warns if the preprocessing removes it.
  reads_hz: [8, 30]
window:
  lag_ms: 2000
preprocess:
  band_hz: [4, null]
