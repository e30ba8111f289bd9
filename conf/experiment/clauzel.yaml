# @package _global_
# Clauzel, Neuper and Müller-Putz: orthogonal pairs of eight reach directions, over time.
defaults:
  - override /data: simulated_joystick
  - override /preprocess: clauzel
  - override /model: csp_lda
  - override /split: kfold
  - _self_

model:
  normalise: true
classify:
  labels: direction
  align: target
  epoch_s: [-0.8, 0]  # about as long as the outward movement
  reject_uv: 100
  problems: orthogonal
  course_s: 0.25
split:
  n_folds: 10
  shuffle: true
  repeats: 10
