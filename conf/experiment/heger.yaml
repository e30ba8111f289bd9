# @package _global_
# Heger et al.: velocity along each axis, and absolute speed, by filter-bank CSP.
defaults:
  - override /data: simulated_pouring
  - override /preprocess: heger
  - override /model: fbcsp
  - override /split: kfold
  - _self_

target: velocity_speed
score_uncleaned: true
model:
  centred: true
split:
  n_folds: 10
