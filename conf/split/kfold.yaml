# K-fold cross-validation: each fold is tested by a decoder that was trained on the others.

name: kfold
# How many folds there are.
n_folds: 5
val_fraction: 0.15
# With true, the trials are assigned to the folds at random. With false, each fold holds consecutive
# trials.
shuffle: false
repeats: 1
by: trial
seed: 0
val_subjects: false
train_minutes: null
