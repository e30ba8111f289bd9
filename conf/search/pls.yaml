defaults: [mlr, _self_]
model:
  n_components: {low: 1, high: 50, log: true}
