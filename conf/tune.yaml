# premov tune takes the keys of every run, and these too. The values that it tries are under search.

defaults:
  - config
  - optional search: ${model}
  - _self_

tune:
  # How many combinations of settings are tried for each subject and fold.
  n_trials: 20
  # Whether to give up early on a network whose validation loss is worse than the median so far.
  prune: true
