# PreMovNet-I, which is a stack of dense layers.

name: premovnet_mlp
# How many units each hidden layer has.
hidden: [128, 128, 128, 16]
