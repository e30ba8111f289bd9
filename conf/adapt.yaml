# premov adapt takes the keys of config.yaml. The model and its preprocessing come from SOURCE.

defaults:
  - config
  - _self_

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_adapt
