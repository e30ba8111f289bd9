# Multiple linear regression with a penalty on large weights.

name: ridge
# The strength of the penalty. With null, it is chosen by cross-validation within the training
# trials.
alpha: null
