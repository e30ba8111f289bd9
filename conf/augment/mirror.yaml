# The montage, mirrored from left to right. It suits only a task that is the same for both hands.

name: mirror
mirror:
  _target_: premov.training.augmentation.Mirror
  # The fraction of the examples that are augmented.
  probability: 0.5
  # The targets that change sign, such as [side], or the two classes that swap, such as [T1,T2].
  # Give [] if none does.
  opposite: ???
