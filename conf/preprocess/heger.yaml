# The recipe of Heger, Jäkel, Putze, Lösch and Schultz. Its bands belong to model=fbcsp.

defaults: [generic, _self_]
name: heger
highpass_hz: null
lowpass_hz: 30
reference: none
eog_regression: true
ica: eyes_muscle
ica_method: infomax
band_hz: [null, null]
target_lowpass_hz: 5
smooth_hz: 1
