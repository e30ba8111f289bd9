# Each person is tested by a decoder that learned from the other people.

name: leave_one_subject_out
val_fraction: 0.15
seed: 0
train_minutes: null
