# Simulated subjects who reach to eight targets.

defaults: [simulated, _self_]
task: centre_out
n_subjects: 2
