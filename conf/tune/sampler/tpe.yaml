# The tree-structured Parzen estimator, which learns from the trials so far.

_target_: optuna.samplers.TPESampler
