# Ridge regression: multiple linear regression with an L2 penalty.

name: ridge
# The L2 penalty. With null, it is chosen by cross-validation within the training trials.
alpha: null
