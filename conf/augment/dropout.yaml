# Channel dropout: random channels are set to zero.

name: dropout
dropout:
  _target_: premov.training.augmentation.ChannelsDropout
  # The fraction of the examples that are augmented.
  probability: 0.5
  # The fraction of such an example's channels that are dropped.
  p_drop: 0.1
