# @package _global_
# Three batches again and again. A sound network drives their training loss down.

trainer:
  max_epochs: 20
  patience: 20
  # How many batches are repeated.
  overfit_batches: 3
checkpoint_dir: null
