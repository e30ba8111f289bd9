# @package _global_
# Bradberry, Gentili and Contreras-Vidal: position, velocity and acceleration by lagged mLR.
defaults:
  - override /data: simulated_centre_out
  - override /preprocess: bradberry
  - override /model: mlr
  - override /split: kfold
  - _self_

target: kinematics
window:
  lag_ms: 100
split:
  n_folds: 8
