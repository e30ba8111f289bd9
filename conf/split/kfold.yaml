# The trials are cut into folds, and each fold is tested by a decoder that learned from the others.

name: kfold
# How many folds there are.
n_folds: 5
val_fraction: 0.15
# With true, the trials are dealt to the folds at random. With false, each fold is a series of
# neighbouring trials.
shuffle: false
repeats: 1
by: trial
seed: 0
val_subjects: false
train_minutes: null
