# PreMovNet's training, as reconstructed in docs/models.md.

defaults: [fast, _self_]
name: paper
max_epochs: 100
patience: 5
batch_size: 64
lr: 0.001
epoch_fraction: 1.0
average_epochs: 0.0
use_model_recipe: false
