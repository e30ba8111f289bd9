# Stochastic gradient descent.

name: sgd
_target_: torch.optim.SGD
lr: null
weight_decay: null
# The share of the last update that carries over into the next.
momentum: 0.9
