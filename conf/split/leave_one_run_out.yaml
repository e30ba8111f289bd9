# Each recording is tested by a decoder that learned from that person's other recordings.

name: leave_one_run_out
val_fraction: 0.15
seed: 0
val_subjects: false
train_minutes: null
