# A dataset, a model and an experiment may each bring the preprocessing that suits it.
# The later one wins, and the command line wins over all.
defaults:
  - _self_
  - preprocess: premovnet
  - split: holdout
  - trainer: fast
  - logger: csv
  - data: simulated
  - model: mlr
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

target: position  # position, velocity, acceleration or speed
window:
  lag_ms: 250  # the window holds lags 0..L, so 250 at 100 Hz is 26 samples
seed: 0
audit: true
report: true
cache: true
checkpoint_dir: checkpoints  # gets a copy of each run's decoders; null for none
threads: null  # null: every core for one run, and one for each job of a sweep

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_${model.name}
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S}
    subdir: ${job_name:${hydra.overrides.task}}
  output_subdir: null
