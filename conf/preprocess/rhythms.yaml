# The mu and beta rhythms, for CSP. A reference or a scale changes nothing that CSP finds.

defaults: [generic, _self_]
name: rhythms
highpass_hz: null
lowpass_hz: null
reference: none
ica: none
band_hz: [8, 30]
band_filter: butterworth
zscore: false
