# @package _global_
# sequence_net for the rhythms of many subjects, as experiment=imagery trains it on hours of EEG.

defaults: [sequence_net, _self_]
model:
  slow: false
  history_s: 4.5
  hidden: 64
  dropout: 0.4
  filter_rates: [0, 2]
  crop_s: 10
trainer:
  batch_size: 24
  weight_decay: 0.05
  max_epochs: 12
  patience: 12
  average_epochs: 0
