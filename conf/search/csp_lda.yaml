model:
  n_filters: {choices: [2, 4, 6, 8]}
  shrinkage: {low: 0.0, high: 0.8}
