# @package _global_
# Three short epochs.
trainer:
  max_epochs: 3
  limit_train_batches: 5
  limit_val_batches: 2
checkpoint_dir: null
