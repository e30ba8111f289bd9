# Multiple linear regression (mLR) on the lagged window, solved in closed form.

name: mlr
