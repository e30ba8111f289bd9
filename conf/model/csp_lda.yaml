defaults:
  - override /preprocess@_global_.preprocess: rhythms
  - _self_

name: csp_lda
n_filters: 4
normalise: false  # true normalises each trial's covariance and features, as Ramoser et al. do
shrinkage: 0.0  # of the LDA's covariance, from 0 to 1
