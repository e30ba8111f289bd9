# Simulated subjects, named S1, S2 and so on, who grasp and lift an object.

name: simulated
subjects: null
# The task, which is grasp_lift, centre_out, pouring, joystick or fast_slow_rest.
task: grasp_lift
# The number of subjects. Each has its own scalp patterns and noise.
n_subjects: 3
# The number of runs per subject. null uses the task's default.
n_runs: null
# The number of trials per run, or per block in fast_slow_rest. null uses the task's default.
n_trials: null
# The gain of the movement-related signal in the EEG. At 0 the EEG is independent of the task.
strength: 1.0
# The random seed of the subjects and their recordings.
seed: 0
