# @package _global_
# premov's own causal network, which reads slow potentials and rhythms. It does not use
# window.lag_ms. Whatever the recipe, it is made causal and keeps all the bands and channels.

model:
  name: sequence_net
  # The band edges, in Hz, with which its learned filters are initialised.
  edges_hz: [8, 13, 20, 30]
  # Whether it reads slow potentials too.
  slow: true
  # Its receptive field, in seconds.
  history_s: 4.0
  # How many units its hidden layer has.
  hidden: 32
  # The dropout rate.
  dropout: 0.3
  # The relative learning rates of its temporal and spatial filters. Higher ones would overfit a
  # single session.
  filter_rates: [0.1, 0.1]
  # The longest crop, in seconds. Each crop is one training example.
  crop_s: 4.0
preprocess:
  causal: true
  band_hz: [null, null]
  band_filter: butterworth
  band_order: 2
  channels: null
  target_scaling: zscore
trainer:
  # The batch size, in crops.
  batch_size: 6
  lr: 0.015
  weight_decay: 0.3
  max_epochs: 25
  patience: 25
  average_epochs: 2.0
