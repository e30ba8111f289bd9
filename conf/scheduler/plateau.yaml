# Reduce the learning rate when the validation loss plateaus. A refit has no validation loss, and
# monitors the training loss.

name: plateau
_target_: torch.optim.lr_scheduler.ReduceLROnPlateau
# The number by which the learning rate is then multiplied.
factor: 0.5
# How many epochs with no better validation loss are allowed before that.
patience: 2
