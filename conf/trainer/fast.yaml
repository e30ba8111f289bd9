# The default way to train a network. Any other argument of Lightning's Trainer can be added, as in
# +trainer.gradient_clip_val=1.

name: fast
# The most epochs, or rounds of training, that a fit may take.
max_epochs: 200
# Training stops after this many epochs with no better validation loss.
patience: 5
# How many windows go into each update of the weights.
batch_size: 128
# The learning rate, which sets the size of each update.
lr: 0.002
# How strongly the weights are pulled towards zero.
weight_decay: 0.0
# The random share of the windows that makes an epoch, since neighbouring windows are nearly the
# same. An epoch has at least 4096 windows.
epoch_fraction: 0.0625
# The weights that are kept are a running average over this many epochs. With 0, there is no
# average.
average_epochs: 1.0
# What to train on, such as cpu or gpu. With auto, a GPU is used if there is one.
accelerator: auto
# Which devices to use, as a number, a list such as [0,2], or auto. More than 1 shares each batch
# among processes (DDP).
devices: 1
# Lightning's strategy for several devices. Both ddp and ddp_spawn spawn their processes, so that no
# sweep is launched twice.
strategy: auto
# The precision of the arithmetic, by Lightning's name for it, such as bf16-mixed.
precision: 32-true
# Whether to show a progress bar.
enable_progress_bar: true
