# Adam with decoupled weight decay.

name: adamw
_target_: torch.optim.AdamW
# The learning rate. With null, trainer.lr applies.
lr: null
# The weight decay. With null, trainer.weight_decay applies.
weight_decay: null
