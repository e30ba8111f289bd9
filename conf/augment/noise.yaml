# White noise, added to the EEG.

name: noise
noise:
  _target_: premov.training.augmentation.GaussianNoise
  # The fraction of the examples that are augmented.
  probability: 0.5
  # The noise's standard deviation. That of the z-scored EEG is 1.
  std: 0.3
