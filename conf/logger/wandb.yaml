# The run is also sent to Weights & Biases.

name: wandb
# The W&B project that gets the run.
project: premov
# The W&B user or team. With null, it is your default one.
entity: null
# The W&B group. With null, the jobs of a sweep are grouped by the name of its folder.
group: null
# With true, the run stays on your disk and needs no account. Upload it later with wandb sync.
offline: false
