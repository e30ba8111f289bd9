# The recipe of Bradberry, Gentili and Contreras-Vidal.

defaults: [generic, _self_]
name: bradberry
highpass_hz: null
reference: none
ica: none
band_hz: [null, 2]
band_filter: butterworth
exclude: [Fp1, Fpz, Fp2]
smooth_hz: 2
