name: pearson
_target_: premov.training.losses.PearsonLoss
