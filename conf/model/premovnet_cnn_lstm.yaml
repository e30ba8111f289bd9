# PreMovNet-II, which is two convolutions followed by an LSTM.

name: premovnet_cnn_lstm
# How many filters each convolution has.
filters: [256, 128]
# The length of each convolution, in samples.
kernels: [7, 5]
# How many samples are pooled into one after each convolution.
pools: [5, 3]
# The share of values that are dropped at random in training.
dropout: 0.25
# How many units the LSTM has.
lstm: 128
# How many units the dense layer after it has.
dense: 128
