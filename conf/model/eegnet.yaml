# @package _global_
# EEGNet, from braindecode, on 2 s of broadband EEG.

model:
  name: eegnet
  network: EEGNet
  options: {}
  lengths_s:
    # The length of the first filter, in seconds.
    kernel_length: 0.5
    # The length of the first pooling, in seconds.
    pool1_kernel_size: 0.031
  # The frequency band that it needs, in Hz. A run warns if the preprocessing removes it.
  reads_hz: [8, 30]
window:
  lag_ms: 2000
preprocess:
  band_hz: [null, null]
