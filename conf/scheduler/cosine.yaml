# The learning rate falls to 0 along half a cosine.

name: cosine
_target_: torch.optim.lr_scheduler.CosineAnnealingLR
# How many epochs the fall takes. With null, it takes trainer.max_epochs.
T_max: null
