# @package _global_
# EEGTCNet, from braindecode, on 4.5 s of broadband EEG.

model:
  name: eegtcnet
  network: EEGTCNet
  options: {}
  lengths_s:
    # The length of the first filter, in seconds.
    kern_length: 0.256
  # The frequency band that it needs, in Hz. A run warns if the preprocessing removes it.
  reads_hz: [8, 30]
window:
  lag_ms: 4470
preprocess:
  band_hz: [null, null]
