# The squared error for small errors, and the absolute error for large ones.

name: huber
_target_: torch.nn.HuberLoss
# The error, in scaled targets, beyond which the loss is linear.
delta: 1.0
