# @package _global_
# Günay et al.: fast movement, slow movement and rest, from 18 band powers.
defaults:
  - override /data: simulated_fast_slow_rest
  - override /preprocess: gunay
  - override /model: bandpower_lda
  - override /split: holdout
  - _self_

model:
  log: false
classify:
  align: end
  longest_s: 3.90625  # 2000 samples at 512 Hz
  problems: pairs_and_all
  block_folds: 9
split:
  test_fraction: 0.25
  shuffle: true
  repeats: 300
