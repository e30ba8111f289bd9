# Weighted sums of several examples, and of their targets. It suits slow potentials, which add up.

name: mix
mix:
  _target_: premov.training.augmentation.Mix
  # The fraction of the examples that are augmented.
  probability: 0.75
  # How many examples go into each sum.
  n_examples: 4
