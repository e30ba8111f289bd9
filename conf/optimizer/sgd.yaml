# Stochastic gradient descent.

name: sgd
_target_: torch.optim.SGD
lr: null
weight_decay: null
# The momentum factor.
momentum: 0.9
