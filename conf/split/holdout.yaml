# A fraction of the trials is held out for the test.

name: holdout
# The fraction of the trials that are tested.
test_fraction: 0.2
# The fraction of the other trials that are drawn at random for validation.
val_fraction: 0.15
# With true, the test trials are drawn at random. With false, they are the last ones.
shuffle: false
# How many random splits are drawn. More than 1 needs split.shuffle=true.
repeats: 1
# The unit of the split: trial, or block where the dataset has blocks.
by: trial
# The seed of the split. It is separate from the top-level seed, so that seeds are compared on the
# same trials.
seed: 0
# With true, a pool validates on held-out subjects.
val_subjects: false
# How many minutes of each subject's first trials are used for training and validation. With null,
# all are. The test trials stay the same.
train_minutes: null
