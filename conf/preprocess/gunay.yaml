# The recipe of Günay, Hocaoğlu, Patoğlu and Çetin. At 128 Hz, the spectrum has the paper's bins and
# hop.

defaults: [rhythms, _self_]
name: gunay
sfreq: 128
reference: neighbours
band_hz: [null, null]
channels: [C3, Cz, C4]
