# Partial least squares (PLS) on the lagged window, as scikit-learn's PLSRegression fits it.

name: pls
# The number of components. With null, it is chosen from 1 to 100 by cross-validation within the
# training trials.
n_components: null
# Whether each input and each target is standardised first.
scale: true
