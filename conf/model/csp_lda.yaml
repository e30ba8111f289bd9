# A classifier that applies linear discriminant analysis (LDA) to common spatial patterns (CSP).

defaults:
  - override /preprocess@_global_.preprocess: rhythms
  - _self_

name: csp_lda
# How many mixtures of the channels CSP keeps.
n_filters: 4
# With true, each trial's covariance and features are normalised, as Ramoser et al. do.
normalise: false
# How far the LDA's covariance is pulled towards a simple one, from 0 to 1. Raise it if trials are
# few.
shrinkage: 0.0
