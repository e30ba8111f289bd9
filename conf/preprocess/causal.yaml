# This recipe reads no future sample, so its scores are those that a device would get.

defaults: [generic, _self_]
name: causal
causal: true
band_filter: butterworth
band_order: 2
