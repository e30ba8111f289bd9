# @package _global_
# Any network of the braindecode library, on broadband EEG.

model:
  name: braindecode
  # The name of a class in braindecode.models.
  network: ???
  # The arguments of that class, such as +model.options.drop_prob=0.3.
  options: {}
window:
  lag_ms: 990
preprocess:
  band_hz: [null, null]
