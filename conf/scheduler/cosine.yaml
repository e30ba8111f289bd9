name: cosine
_target_: torch.optim.lr_scheduler.CosineAnnealingLR
T_max: null  # epochs until the learning rate reaches 0; null: as trainer.max_epochs
