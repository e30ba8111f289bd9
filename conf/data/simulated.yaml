# Made-up people, named S1, S2 and so on, who grasp and lift an object.

name: simulated
subjects: null
# The task, which is grasp_lift, centre_out, pouring, joystick or fast_slow_rest.
task: grasp_lift
# How many people there are. Each has their own head and noise.
n_subjects: 3
# How many recordings each person has. With null, the task decides.
n_runs: null
# How many trials each recording has, or each block in fast_slow_rest. With null, the task decides.
n_trials: null
# The size of the movement's signal in the EEG. At 0 the EEG knows nothing of the task.
strength: 1.0
# The seed of the people and their recordings.
seed: 0
