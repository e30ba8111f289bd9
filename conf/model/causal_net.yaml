# @package _global_
# A small network on top of ridge estimates, which are called its readouts.

model:
  name: causal_net
  # How many seconds of the readouts the network sees.
  history_s: 0.8
  # How many hidden units the network has.
  hidden: 16
  # The noise that is added to the readouts in training, in their standard deviations.
  noise: 0.3
  # The ridge estimate's share of the output. The rest is the network's.
  ridge_share: 0.5
window:
  # How many ms of EEG the readouts see.
  lag_ms: 500
trainer:
  # The batch size, in crops of 32 samples.
  batch_size: 32
  lr: 0.005
  weight_decay: 0.1
  epoch_fraction: 1.0
