model:
  history_s: {choices: [0.2, 0.4, 0.8, 1.6]}
  noise: {low: 0.0, high: 0.8}
window:
  lag_ms: {choices: [250, 500, 750]}
