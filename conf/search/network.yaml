# A key to search is {choices: [...]}, or {low, high} with an optional log: true.
# With null, the key is not searched.
trainer:
  lr: {low: 1.0e-4, high: 1.0e-2, log: true}
  weight_decay: {low: 1.0e-3, high: 3.0, log: true}
  batch_size: {choices: [64, 128, 256]}
