# A classifier that applies linear discriminant analysis (LDA) to the power in several bands.

defaults:
  - override /preprocess@_global_.preprocess: gunay
  - _self_

name: bandpower_lda
# The edges of the bands, in Hz.
edges_hz: [0.1, 5, 8, 12, 16, 24, 30]
# The length of each segment whose spectrum is taken, in seconds. It is 128 samples at 512 Hz.
segment_s: 0.25
# The step from one segment to the next, in seconds. It is 16 samples at 512 Hz.
hop_s: 0.03125
# Whether to take the logarithm of the powers.
log: true
# The shrinkage of the LDA's covariance, from 0 to 1. Raise it if trials are few.
shrinkage: 0.0
