defaults: [mlr, _self_]
model:
  alpha: {low: 1.0e-5, high: 100.0, log: true}
