# @package _global_
# Slow potentials and rhythms together. It reads the last 4.6 s, and does not use window.lag_ms.
# Whatever the recipe, it is made causal and keeps all the bands and channels.

model:
  name: fusion_net
  # The edges of the rhythms' bands, in Hz. They enclose mu, low beta and high beta.
  bands_hz: [8, 13, 20, 30]
  # How gently the channels are whitened, which means made uncorrelated. 0 whitens fully, and 1 not
  # at all.
  shrinkage: 0.3
  # When the power of all the channels changes together, this share of the change is taken out.
  common: 0.85
preprocess:
  causal: true
  band_hz: [null, null]
  band_filter: butterworth
  band_order: 2
  channels: null
