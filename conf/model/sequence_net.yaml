# @package _global_
# premov's own causal network, which reads slow potentials and rhythms. It does not use
# window.lag_ms. Whatever the recipe, it is made causal and keeps all the bands and channels.

model:
  name: sequence_net
  # The edges, in Hz, of the bands as which its learned filters start.
  edges_hz: [8, 13, 20, 30]
  # Whether it reads slow potentials too.
  slow: true
  # How many seconds of the past it reads.
  history_s: 4.0
  # How many units its hidden layer has.
  hidden: 32
  # The share of its features that are dropped at random in training.
  dropout: 0.3
  # How fast its filters across time and across the channels learn, beside its other weights. One
  # session would overfit faster ones.
  filter_rates: [0.1, 0.1]
  # The longest stretch of estimates, in seconds, that makes one example of training.
  crop_s: 4.0
preprocess:
  causal: true
  band_hz: [null, null]
  band_filter: butterworth
  band_order: 2
  channels: null
  target_scaling: zscore
trainer:
  # How many crops make a batch.
  batch_size: 6
  lr: 0.015
  weight_decay: 0.3
  max_epochs: 25
  patience: 25
  average_epochs: 2.0
