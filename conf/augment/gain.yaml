# A random gain for each channel.

name: gain
gain:
  _target_: braindecode.augmentation.AmplitudeScale
  # The share of the examples that are changed.
  probability: 0.5
  # The least and the largest gain.
  interval: [0.8, 1.25]
