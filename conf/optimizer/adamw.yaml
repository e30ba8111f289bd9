# Adam with weight decay that is applied apart from the gradient.

name: adamw
_target_: torch.optim.AdamW
# The learning rate. With null, trainer.lr applies.
lr: null
# How strongly the weights are pulled towards zero. With null, trainer.weight_decay applies.
weight_decay: null
