# @package _global_
# One batch of training and one of validation, to see that everything runs.

trainer:
  # Whether Lightning stops after one batch of each kind.
  fast_dev_run: true
checkpoint_dir: null
