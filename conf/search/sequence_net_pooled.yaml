defaults: [sequence_net, _self_]
