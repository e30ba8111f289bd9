model:
  history_s: {choices: [1.0, 2.0, 4.0]}
  dropout: {low: 0.1, high: 0.6}
trainer:
  lr: {low: 2.0e-3, high: 3.0e-2, log: true}
