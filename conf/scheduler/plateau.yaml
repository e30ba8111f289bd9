name: plateau
_target_: torch.optim.lr_scheduler.ReduceLROnPlateau
factor: 0.5  # of the learning rate
patience: 2  # epochs with no better validation loss
