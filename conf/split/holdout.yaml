name: holdout
test_fraction: 0.2
val_fraction: 0.15  # of the other trials, drawn at random
shuffle: false  # false tests on the last trials
repeats: 1  # more than 1 needs shuffle
by: trial  # or block, where the dataset has blocks
seed: 0  # apart from the top-level seed, so that seeds are compared on the same trials
