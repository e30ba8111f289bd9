defaults: [simulated, _self_]
task: fast_slow_rest
n_subjects: 2
