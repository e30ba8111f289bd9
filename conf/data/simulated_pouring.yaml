# Simulated subjects who pour from a vessel.

defaults: [simulated, _self_]
task: pouring
n_subjects: 2
