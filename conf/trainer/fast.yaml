# The default for any network but the PreMovNets, which have trainer=short. Any other argument of
# Lightning's Trainer can be added, as in +trainer.gradient_clip_val=1.

name: fast
# The maximum number of training epochs.
max_epochs: 200
# Early stopping: training ends after this many epochs with no better validation loss.
patience: 5
# The batch size, in windows.
batch_size: 128
# The learning rate.
lr: 0.002
# The weight decay.
weight_decay: 0.0
# The random fraction of the windows that makes an epoch, since neighbouring windows are nearly the
# same. An epoch has at least 4096 windows.
epoch_fraction: 0.0625
# The final weights are a moving average over this many epochs. With 0, there is no averaging.
average_epochs: 1.0
# Whether to whiten the channels in front of the network. Neighbouring electrodes are nearly
# collinear in the delta band, which slows gradient descent.
whiten: false
# Shortens a long refit. With 0.25, if the best epoch is later than a quarter of max_epochs, the refit
# fine-tunes the best weights for a quarter as many epochs, at a quarter of the learning rate. With
# null, it always trains from scratch. A module's own optimizer keeps its rate.
refit_fraction: null
# Whether to use premov's additions to a network's published training: its model.recipe, a
# classifier's augment=shift, and a refit. The keys augment and refit override this one.
use_model_recipe: true
# What to train on, such as cpu or gpu. With auto, a GPU is used if there is one.
accelerator: auto
# Which devices to use, as a number, a list such as [0,2], or auto. More than 1 shares each batch
# among processes (DDP).
devices: 1
# Lightning's strategy for several devices. Both ddp and ddp_spawn spawn their processes, so that no
# sweep is launched twice.
strategy: auto
# Lightning's numerical precision, such as bf16-mixed.
precision: 32-true
# Whether to show a progress bar.
enable_progress_bar: true
