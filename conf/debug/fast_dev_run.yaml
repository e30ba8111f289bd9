# @package _global_
# One batch of training and one of validation, to see that everything runs.
trainer:
  fast_dev_run: true
checkpoint_dir: null
