# The recipe of Jain and Kumar 2022. Every other recipe states only how it differs from another.

name: premovnet
# With true, the filters read no future sample, as a live decoder needs. With false they are
# zero-phase, and read the future.
causal: false
# The rate, in Hz, to which the EEG is resampled. With null, the recording's rate is kept.
sfreq: 100
# Drift that is slower than this, in Hz, is removed before cleaning. With null, it stays.
highpass_hz: 0.1
# Activity that is faster than this, in Hz, is removed before cleaning. With null, it stays.
lowpass_hz: 40
# What is subtracted from each channel. It is the average of all the channels, the average of the
# chosen ones in preprocess.channels, the mean of its neighbours, or none.
reference: average
# Whether to subtract from each channel what the eye channels explain of it.
eog_regression: false
# Which artefacts independent component analysis (ICA) removes. Choose eyes, eyes_muscle or none.
ica: eyes
# The ICA algorithm, which is picard or infomax. Both are the extended kind.
ica_method: picard
# The band that the model gets, as [low,high] in Hz. Either edge may be null, for no limit.
band_hz: [0.5, 3]
# The kind of filter that keeps that band. It is fir, with a Hamming window, or butterworth.
band_filter: fir
# The order of the Butterworth filter. A higher order has steeper edges.
band_order: 4
# The channels that the model gets. With null, it gets all the good EEG channels.
channels: [F3, Fz, F4, FC5, FC1, FC2, FC6, C3, Cz, C4, CP5, CP1, CP2, CP6, P7, P3, Pz, P4, O1, Oz, O2]
# The channels to leave out.
exclude: []
# Whether a chosen channel that is missing or bad is filled in from the electrodes around it. Pools
# and premov adapt always do so.
fill_in: false
# With euclidean, each person's EEG is whitened by its own covariance, to make people more alike.
# With none, it is not.
align: none
# Whether each channel is scaled to a mean of 0 and a standard deviation of 1.
zscore: true
# The targets are smoothed by a low-pass filter at this many Hz. With null, they are not.
target_lowpass_hz: 2
# How the targets are scaled for training, which is minmax or zscore. The decoder undoes it at its
# output.
target_scaling: minmax
# The decoder's output is smoothed by a low-pass filter at this many Hz. With null, it is not.
smooth_hz: null
