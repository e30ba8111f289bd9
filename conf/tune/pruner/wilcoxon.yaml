# Stop a trial that is worse than the best one on the same subjects, by a signed-rank test.

_target_: optuna.pruners.WilcoxonPruner
# The test's threshold. With 0.15, three subjects suffice if the trial is worse on all of them.
p_threshold: 0.15
