# @package _global_
# Three short epochs.

trainer:
  max_epochs: 3
  # The most training batches in an epoch.
  limit_train_batches: 5
  # The most validation batches in an epoch.
  limit_val_batches: 2
checkpoint_dir: null
