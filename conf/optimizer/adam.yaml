name: adam
_target_: torch.optim.Adam
lr: null  # null: as trainer.lr
weight_decay: null  # null: as trainer.weight_decay
