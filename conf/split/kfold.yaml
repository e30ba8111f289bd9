name: kfold
n_folds: 5
val_fraction: 0.15
shuffle: false  # false gives contiguous folds
repeats: 1
by: trial
seed: 0
