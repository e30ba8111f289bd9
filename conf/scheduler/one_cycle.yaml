# One cycle: the learning rate rises to its peak and falls again, with a step after each batch.
# Set trainer.max_epochs to the length that you want.

name: one_cycle
_target_: torch.optim.lr_scheduler.OneCycleLR
# The peak. With null, it is the optimizer's learning rate.
max_lr: null
# How many batches the cycle takes. With null, it takes trainer.max_epochs.
total_steps: null
