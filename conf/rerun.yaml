# premov rerun takes its settings from RUN. Only the new folder is chosen here.

defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  job:
    name: premov
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_rerun
  output_subdir: null
