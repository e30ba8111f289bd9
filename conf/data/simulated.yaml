name: simulated
subjects: null  # all of S1, S2, ...
task: grasp_lift  # or centre_out, pouring, joystick, fast_slow_rest
n_subjects: 3  # each has their own head and noise
n_runs: null  # null: as suits the task
n_trials: null  # in each run (fast_slow_rest: in each block); null: as suits the task
strength: 1.0  # of the motor signal; 0 plants nothing
seed: 0  # of the people and their recordings
