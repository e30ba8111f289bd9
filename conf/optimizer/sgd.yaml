name: sgd
_target_: torch.optim.SGD
lr: null  # null: as trainer.lr
weight_decay: null  # null: as trainer.weight_decay
momentum: 0.9
