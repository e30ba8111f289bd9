# Multiple linear regression, solved exactly.

name: mlr
