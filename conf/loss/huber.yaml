name: huber
_target_: torch.nn.HuberLoss
delta: 1.0  # errors beyond this, in scaled targets, count linearly
