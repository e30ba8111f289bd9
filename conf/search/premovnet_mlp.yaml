defaults: [network, mlr, _self_]
model:
  hidden: {choices: [[64, 16], [128, 128, 128, 16], [256, 256, 32]]}
