# Learning curves are also written for TensorBoard.

name: tensorboard
_target_: pytorch_lightning.loggers.TensorBoardLogger
# Where the logs go. With null, they go into the run folder.
save_dir: null
