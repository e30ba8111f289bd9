# PreMovNet-I, a multilayer perceptron (MLP) on lagged delta-band windows.

defaults:
  - _self_
  - override /trainer@_global_.trainer: short
name: premovnet_mlp
# How many units each hidden layer has.
hidden: [128, 128, 128, 16]
# The training recipe, unless trainer.use_model_recipe is false. On few trials, the model would
# otherwise overfit before it has learned the targets' scale.
recipe:
  # The preset of augment that is used when that key is null.
  augment: standard
  # Whether the output layer starts at the mean and standard deviation of the training targets.
  scale_output_layer: true
