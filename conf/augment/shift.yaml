# For classes: each trial is rotated in time, so that it cannot be learned by heart.

name: shift
shift:
  _target_: premov.training.augmentation.Shift
