# Stop a trial that is worse than the median of the finished ones at the same step.

_target_: optuna.pruners.MedianPruner
# No trial is stopped before this step.
n_warmup_steps: 2
