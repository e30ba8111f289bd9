defaults: [network, _self_]
model:
  options:
    drop_prob: {low: 0.0, high: 0.6}
