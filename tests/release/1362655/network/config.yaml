data:
  name: simulated
  subjects: null
  task: grasp_lift
  n_subjects: 1
  n_runs: 1
  n_trials: 10
  strength: 1.0
  seed: 0
data_files:
  S1: ''
model:
  name: premovnet_mlp
  hidden:
  - 8
preprocess:
  name: causal
  causal: true
  sfreq: 100.0
  highpass_hz: 1.0
  lowpass_hz: 40.0
  reference: average
  eog_regression: false
  ica: none
  ica_method: picard
  band_hz:
  - null
  - 3.0
  band_filter: butterworth
  band_order: 2
  channels:
  - C3
  - Cz
  - C4
  exclude: []
  zscore: true
  target_lowpass_hz: 2.0
  target_scaling: zscore
  smooth_hz: null
  align: none
split:
  name: holdout
  val_fraction: 0.15
  seed: 0
  test_fraction: 0.2
  n_folds: 5
  shuffle: false
  repeats: 1
  by: trial
trainer:
  name: fast
  max_epochs: 2
  patience: 5
  batch_size: 128
  lr: 0.002
  weight_decay: 0.0
  epoch_fraction: 0.0625
  average_epochs: 1.0
  accelerator: auto
  devices: 1
  strategy: auto
  precision: 32-true
  enable_progress_bar: true
optimizer:
  name: adamw
  _target_: torch.optim.AdamW
  lr: null
  weight_decay: null
scheduler:
  name: none
loss:
  name: mse
  _target_: torch.nn.MSELoss
logger:
  name: csv
  project: premov
  entity: null
  group: null
  offline: false
window:
  lag_ms: 50.0
  gap_ms: 0.0
classify:
  labels: annotations
  n_directions: 8
  align: start
  epoch_s: null
  longest_s: null
  reject_uv: null
  problems: all
  block_folds: null
  course_s: null
  n_permutations: 199
target: position
include_rest: false
pool: false
device:
  enabled: false
  low: null
  high: null
  max_speed: null
seed: 0
audit: false
score_uncleaned: false
report: false
cache: true
threads: null
checkpoint_dir: null
