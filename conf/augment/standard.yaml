# The mixing of windows (augment=mix), which helps on little data.

defaults: [mix, _self_]
name: standard
