# Independent random draws.

_target_: optuna.samplers.RandomSampler
