name: leave_one_run_out
val_fraction: 0.15
seed: 0
