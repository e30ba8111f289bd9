name: all  # for premov evaluate: every trial is scored
val_fraction: 0.15  # not used
seed: 0
