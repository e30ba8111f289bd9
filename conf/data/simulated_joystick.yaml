defaults: [simulated, _self_]
task: joystick
n_subjects: 2
