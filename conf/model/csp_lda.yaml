# A classifier that applies linear discriminant analysis (LDA) to common spatial patterns (CSP).

defaults:
  - override /preprocess@_global_.preprocess: rhythms
  - _self_

name: csp_lda
# The number of CSP spatial filters.
n_filters: 4
# With true, each trial's covariance and features are normalised, as Ramoser et al. do.
normalise: false
# The shrinkage of the LDA's covariance, from 0 to 1. Raise it if trials are few.
shrinkage: 0.0
