# The PreMovNets' default, which any plain network can use: whitened channels, at most 40 epochs of
# half the length, and a short refit. With hundreds of trials, it takes a quarter of fast's steps.

defaults: [fast, _self_]
name: short
max_epochs: 40
epoch_fraction: 0.03125
average_epochs: 2.0
whiten: true
refit_fraction: 0.25
