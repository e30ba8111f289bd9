# premov explain takes the keys of config.yaml. The model and its preprocessing come from SOURCE.

defaults:
  - config
  - override split: all
  - _self_

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_explain
