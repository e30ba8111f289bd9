# A recipe for any recording. It takes whichever good EEG channels there are, and keeps the slow
# potentials below 0.5 Hz too.

defaults: [premovnet, _self_]
name: generic
channels: null
band_hz: [null, 3]
target_scaling: zscore
