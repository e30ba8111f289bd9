defaults: [eegnet, _self_]
