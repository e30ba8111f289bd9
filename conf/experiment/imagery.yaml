# @package _global_
# One sequence_net for many people, on the mu and beta rhythms of the motor cortex alone. With more
# channels or slower waves it would read the eyes, which look at the cue. See docs/models.md.
defaults:
  - override /data: physionet
  - override /model: sequence_net_pooled
  - override /augment: mirror
  - override /scheduler: cosine
  - _self_

pool: true
preprocess:
  causal: true
  band_filter: butterworth
  channels: [FC5, FC3, FC1, FCz, FC2, FC4, FC6, C5, C3, C1, Cz, C2, C4, C6, CP5, CP3, CP1, CPz, CP2, CP4, CP6]
  reference: chosen
  ica: none
  highpass_hz: null
  band_hz: [8, 30]
  band_order: 4
  align: euclidean
augment:
  mirror:
    opposite: [side]
split:
  val_subjects: true
  test_fraction: 0.1
