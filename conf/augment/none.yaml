# No augmentation. Without any preset, each model gets its own default.

name: none
