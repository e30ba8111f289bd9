# The squared error for small errors, and the absolute error for large ones.

name: huber
_target_: torch.nn.HuberLoss
# Errors beyond this size, measured in scaled targets, count linearly.
delta: 1.0
