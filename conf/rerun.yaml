# premov rerun takes its settings from RUN. Only the new folder is chosen here.

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_rerun
