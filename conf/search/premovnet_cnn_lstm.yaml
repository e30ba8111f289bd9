defaults: [network, mlr, _self_]
model:
  filters: {choices: [[64, 32], [128, 64], [256, 128]]}
  dropout: {low: 0.0, high: 0.6}
