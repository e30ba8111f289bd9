# @package _global_
# Fusion of slow potentials and band power. Its receptive field is 4.6 s, and window.lag_ms is not
# used. It makes any preprocessing causal, and keeps all the bands and channels.

model:
  name: fusion_net
  # The edges of the rhythms' bands, in Hz. They enclose mu, low beta and high beta.
  bands_hz: [8, 13, 20, 30]
  # The shrinkage of the spatial whitening. 0 whitens fully, and 1 not at all.
  shrinkage: 0.3
  # The fraction of the common-mode log power, the mean over the channels, that is subtracted.
  common: 0.85
preprocess:
  causal: true
  band_hz: [null, null]
  band_filter: butterworth
  band_order: 2
  channels: null
