# @package _global_
model:
  name: causal_net
  history_s: 0.8  # of the readouts, which the network sees
  hidden: 16
  noise: 0.3  # added to the readouts in training, in their standard deviations
  ridge_share: 0.5  # of the output; the rest is the network's
window:
  lag_ms: 500  # of EEG, which the readouts see
trainer:
  batch_size: 32  # stretches of 32 samples
  lr: 0.005
  weight_decay: 0.1
  epoch_fraction: 1.0
