# @package _global_
# Jain and Kumar 2022. With -m: every person x five lags x three models.
# Add data=way_eeg_gal for the paper's data, and trainer=paper for its slower training.
defaults:
  - override /preprocess: premovnet
  - override /model: premovnet_cnn_lstm
  - override /split: holdout
  - _self_

split:  # 234, 30 and 30 of a person's 294 lifts
  test_fraction: 0.102
  val_fraction: 0.114

hydra:
  sweeper:
    params:
      window.lag_ms: 150,200,250,300,350
      model: mlr,premovnet_mlp,premovnet_cnn_lstm
