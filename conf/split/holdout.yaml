# One share of the trials is set aside for the test.

name: holdout
# The share of the trials that are tested.
test_fraction: 0.2
# The share of the other trials that are drawn at random for validation.
val_fraction: 0.15
# With true, the test trials are drawn at random. With false, they are the last ones.
shuffle: false
# How often the split is drawn anew. More than 1 needs split.shuffle=true.
repeats: 1
# What is kept together, which is a trial, or a block where the dataset has blocks.
by: trial
# The seed of the split. It is apart from the top-level seed, so that seeds are compared on the same
# trials.
seed: 0
# With true, a pool validates on whole people, whom the model has not seen.
val_subjects: false
# How many minutes of each person's first trials are learned from, validation included. With null,
# all are. The test trials stay the same.
train_minutes: null
