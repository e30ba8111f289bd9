# The Adam optimizer.

name: adam
_target_: torch.optim.Adam
lr: null
weight_decay: null
