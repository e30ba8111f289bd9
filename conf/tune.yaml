# premov tune: everything in config.yaml, and the model's space from search/.
defaults:
  - config
  - optional search: ${model}
  - _self_

tune:
  n_trials: 20  # for each subject and fold
  prune: true  # stop a network whose validation loss is worse than the median so far
