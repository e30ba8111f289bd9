# @package _global_
# Slow potentials and rhythms together. It reads the last 4.6 s, and does not use window.lag_ms.
model:
  name: fusion_net
  bands_hz: [8, 13, 20, 30]  # the edges of the rhythms' bands: mu, low beta and high beta
  shrinkage: 0.3  # of the covariances that whiten the channels: 0 whitens fully, 1 not at all
  common: 0.85  # the share that is taken out of a change in power that all the channels have
# Whatever the recipe, it is made causal and keeps all the bands and channels.
preprocess:
  causal: true
  band_hz: [null, null]
  band_filter: butterworth
  band_order: 2
  channels: null
