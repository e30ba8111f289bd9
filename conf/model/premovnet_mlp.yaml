name: premovnet_mlp
hidden: [128, 128, 128, 16]
