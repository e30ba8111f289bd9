# Cosine annealing of the learning rate to 0.

name: cosine
_target_: torch.optim.lr_scheduler.CosineAnnealingLR
# How many epochs the annealing takes. With null, it takes trainer.max_epochs.
T_max: null
