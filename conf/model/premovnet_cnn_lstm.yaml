# PreMovNet-II, a CNN-LSTM on lagged delta-band windows: two convolutions, then an LSTM.

defaults:
  - _self_
  - override /trainer@_global_.trainer: short
name: premovnet_cnn_lstm
# How many filters each convolution has.
filters: [256, 128]
# The kernel size of each convolution, in samples.
kernels: [7, 5]
# The size of the max-pooling after each convolution, in samples.
pools: [5, 3]
# The dropout rate.
dropout: 0.25
# How many units the LSTM has.
lstm: 128
# How many units the dense layer after it has.
dense: 128
# The training recipe, unless trainer.use_model_recipe is false. On few trials, the model would
# otherwise overfit before it has learned the targets' scale.
recipe:
  # The preset of augment that is used when that key is null.
  augment: standard
  # Whether the output layer starts at the mean and standard deviation of the training targets.
  scale_output_layer: true
