# The recipe of Clauzel, Neuper and Müller-Putz.

defaults: [rhythms, _self_]
name: clauzel
band_hz: [5, 30]
