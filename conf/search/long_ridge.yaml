defaults: [ridge, _self_]
