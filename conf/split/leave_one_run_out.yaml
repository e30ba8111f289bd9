# Each run is tested by a decoder that was trained on that subject's other runs.

name: leave_one_run_out
val_fraction: 0.15
seed: 0
val_subjects: false
train_minutes: null
