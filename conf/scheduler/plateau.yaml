# The learning rate falls whenever the validation loss stops improving. A refit has none, and
# watches the training loss.

name: plateau
_target_: torch.optim.lr_scheduler.ReduceLROnPlateau
# The number by which the learning rate is then multiplied.
factor: 0.5
# How many epochs with no better validation loss are allowed before that.
patience: 2
