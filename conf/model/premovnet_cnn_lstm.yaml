name: premovnet_cnn_lstm
filters: [256, 128]
kernels: [7, 5]
pools: [5, 3]
dropout: 0.25
lstm: 128
dense: 128
