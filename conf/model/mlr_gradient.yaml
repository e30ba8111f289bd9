# Multiple linear regression, trained like a network. model=mlr solves it exactly.

name: mlr_gradient
