# premov tune takes the keys of every run, and these too. The values that it tries are under search.

defaults:
  - config
  - optional search: ${model}
  - _self_
  - tune/sampler: tpe
  - tune/pruner: null

tune:
  # How many combinations of settings each study tries. Raise it to extend a finished search.
  n_trials: 20
  # With subject, each subject has their own study in each fold. With all, one study in each fold
  # chooses the same values for every subject, by the mean of their validation scores.
  scope: subject
  # The validation score that chooses: r, r_trial, r2 or rmse, and for a classifier accuracy or
  # balanced_accuracy. With null, it is r, or balanced_accuracy.
  metric: null
  # A time budget in minutes, split evenly among the studies. With null, there is none.
  timeout_min: null
  # Whether to give up early on a poor trial.
  prune: true
  # Optuna's pruner, as a preset or by its _target_. With null, it is wilcoxon for a study of several
  # subjects, and otherwise median.
  pruner: null
  # The URL of a database that holds the studies. With null, they are in the run's study.log.
  storage: null
