defaults:
  - override /preprocess@_global_.preprocess: gunay
  - _self_

name: bandpower_lda
edges_hz: [0.1, 5, 8, 12, 16, 24, 30]
segment_s: 0.25  # 128 samples at 512 Hz
hop_s: 0.03125  # 16 samples at 512 Hz
log: true  # of the powers
shrinkage: 0.0  # of the LDA's covariance, from 0 to 1
