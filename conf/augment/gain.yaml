# A random gain for each channel.

name: gain
gain:
  _target_: premov.training.augmentation.AmplitudeScale
  # The fraction of the examples that are augmented.
  probability: 0.5
  # The minimum and the maximum gain.
  interval: [0.8, 1.25]
