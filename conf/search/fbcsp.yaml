model:
  n_selected: {low: 2, high: 20}
window:
  lag_ms: {choices: [240, 490, 990]}
