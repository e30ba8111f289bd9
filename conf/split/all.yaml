# Every trial is scored. This split is for premov evaluate, and does not use split.val_fraction.

name: all
val_fraction: 0.15
seed: 0
