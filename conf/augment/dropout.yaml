# Random channels, set to zero.

name: dropout
dropout:
  _target_: braindecode.augmentation.ChannelsDropout
  # The share of the examples that are changed.
  probability: 0.5
  # The share of such an example's channels that are dropped.
  p_drop: 0.1
