defaults:
  - override /preprocess@_global_.preprocess: rhythms
  - _self_

name: csp_lda
n_filters: 4
normalise: false  # true takes each filter's variance as its share of their sum
shrinkage: 0.0  # of the LDA's covariance, from 0 to 1
