window:
  lag_ms: {choices: [100, 150, 250, 350, 500, 750]}
