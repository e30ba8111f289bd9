# For classification: a random circular shift of each epoch in time, against memorisation.

name: shift
shift:
  _target_: premov.training.augmentation.Shift
