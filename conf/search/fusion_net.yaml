model:
  shrinkage: {low: 0.01, high: 1.0, log: true}
  common: {low: 0.0, high: 1.0}
