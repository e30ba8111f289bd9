name: mlr_gradient  # mLR trained like a network; model=mlr solves it exactly
