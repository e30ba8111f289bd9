name: wandb
project: premov
entity: null
group: null  # in a sweep, the name of its folder
offline: false  # true needs no account; upload later with wandb sync
