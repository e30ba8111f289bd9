name: ridge
alpha: null  # null: chosen by cross-validation within the training trials
