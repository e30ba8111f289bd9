# wandb sweep experiments/wandb/sweep.yaml, then run the wandb agent command that it prints.
program: premov
method: bayes
metric: {name: val/r, goal: maximize}  # never a test score
run_cap: 30
parameters:
  window.lag_ms: {values: [150, 250, 350]}
  trainer.lr: {distribution: log_uniform_values, min: 0.0001, max: 0.01}
  trainer.weight_decay: {distribution: log_uniform_values, min: 0.001, max: 3.0}
command:
  - ${program}
  - train
  - model=premovnet_mlp
  - logger=wandb
  - checkpoint_dir=null
  - hydra.run.dir=outputs/${oc.env:WANDB_SWEEP_ID}/${oc.env:WANDB_RUN_ID}
  - ${args_no_hyphens}
