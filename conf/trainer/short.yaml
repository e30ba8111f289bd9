# Whitened channels, one cycle of the learning rate, and a short refit. With hundreds of trials, it
# takes a fraction of the steps that early stopping needs. docs/models.md has its scores.

defaults:
  - fast
  - _self_
  - override /scheduler@_global_.scheduler: one_cycle
name: short
max_epochs: 16
patience: 16
lr: 0.003
weight_decay: 0.05
average_epochs: 0.0
whiten: true
refit_fraction: 0.25
