# Each subject is tested by a decoder that was trained on the other subjects.

name: leave_one_subject_out
val_fraction: 0.15
seed: 0
train_minutes: null
