# Simulated subjects who move a joystick in eight directions.

defaults: [simulated, _self_]
task: joystick
n_subjects: 2
