# Each combination once, in a random order. A range needs a step.

_target_: optuna.samplers.GridSampler
