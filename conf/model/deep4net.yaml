# @package _global_
# Deep4Net, from braindecode, on 2 s of broadband EEG.

model:
  name: deep4net
  network: Deep4Net
  options: {}
  lengths_s:
    # The length of the first filter, in seconds.
    filter_time_length: 0.04
    # The length of filter 2 at the input's rate, in seconds.
    filter_length_2: 0.04
    # The length of filter 3 at the input's rate, in seconds.
    filter_length_3: 0.04
    # The length of filter 4 at the input's rate, in seconds.
    filter_length_4: 0.04
  # The frequency band that it needs, in Hz. A run warns if the preprocessing removes it.
  reads_hz: [8, 30]
window:
  lag_ms: 2000
preprocess:
  band_hz: [null, null]
