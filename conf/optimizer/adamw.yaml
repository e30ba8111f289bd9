name: adamw
_target_: torch.optim.AdamW
lr: null  # null: as trainer.lr
weight_decay: null  # null: as trainer.weight_decay
