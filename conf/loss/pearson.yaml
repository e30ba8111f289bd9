# One minus the correlation, plus the mean squared error.

name: pearson
_target_: premov.training.losses.PearsonLoss
