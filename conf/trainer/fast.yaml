# Neighbouring windows are nearly the same, so an epoch is a random share of them.
# Any other argument of Lightning's Trainer can be added, as in +trainer.gradient_clip_val=1.
name: fast
max_epochs: 200
patience: 5  # epochs with no better validation loss
batch_size: 128
lr: 0.002
weight_decay: 0.0
epoch_fraction: 0.0625  # at least 4096 windows
average_epochs: 1.0  # the weights are a running average over this many epochs; 0 for none
accelerator: auto
devices: 1  # a number, a list such as [0,2], or auto; more than 1 trains with DDP
strategy: auto  # ddp and ddp_spawn both spawn their processes, so no sweep is launched twice
precision: 32-true  # or any other of Lightning's, such as bf16-mixed
enable_progress_bar: true
