model:
  log: {choices: [true, false]}
  shrinkage: {low: 0.0, high: 0.8}
