# Successive halving, in brackets that stop trials after different numbers of steps.

_target_: optuna.pruners.HyperbandPruner
