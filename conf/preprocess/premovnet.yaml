# The delta-band preprocessing of Jain and Kumar 2022. Every other recipe states only how it differs
# from another.

name: premovnet
# With true, the filters are causal, as a live decoder needs. With false they are zero-phase, and
# read future samples.
causal: false
# The rate, in Hz, to which the EEG is resampled. With null, the recording's rate is kept.
sfreq: 100
# The high-pass cut-off, in Hz, which removes drift before cleaning. With null, there is none.
highpass_hz: 0.1
# The low-pass cut-off, in Hz, that is applied before cleaning. With null, there is none.
lowpass_hz: 40
# The EEG reference: average (of all the channels), chosen (the average of preprocess.channels),
# neighbours (the mean of each channel's neighbours), or none.
reference: average
# Whether to regress the EOG channels out of the EEG.
eog_regression: false
# Which artefacts independent component analysis (ICA) removes. Choose eyes, eyes_muscle or none.
ica: eyes
# The ICA algorithm, which is picard or infomax. Both are the extended kind.
ica_method: picard
# The band-pass that gives the model's input, as [low,high] in Hz: by default, the delta band.
# Either edge may be null, for no limit.
band_hz: [0.5, 3]
# The type of that filter: fir, with a Hamming window, or butterworth.
band_filter: fir
# The order of the Butterworth filter. A higher order has steeper edges.
band_order: 4
# What the inputs are. With eeg, they are the EEG, ECoG, sEEG and DBS channels. With features, they
# are the channels of any type, apart from targets and triggers, and are not audited for eyes or
# muscles.
inputs: eeg
# Whether channels, stretches and runs are judged by their signal, and left out if they are faulty
# or copies. Your own bad marks, the channel types and NaN samples count either way.
checks: true
# The channels that the model gets. With null, it gets all the good EEG channels.
channels: [F3, Fz, F4, FC5, FC1, FC2, FC6, C3, Cz, C4, CP5, CP1, CP2, CP6, P7, P3, Pz, P4, O1, Oz, O2]
# The channels to leave out.
exclude: []
# Whether a chosen channel that is missing or bad is interpolated from the electrodes around it.
# Pools and premov adapt always interpolate.
fill_in: false
# With euclidean (Euclidean alignment), each subject's EEG is whitened by its own covariance, to
# make subjects more alike. With none, it is not.
align: none
# Whether each channel is scaled to a mean of 0 and a standard deviation of 1.
zscore: true
# The low-pass cut-off for the targets, in Hz. With null, they are not smoothed.
target_lowpass_hz: 2
# How the targets are scaled for training, which is minmax or zscore. The decoder undoes it at its
# output.
target_scaling: minmax
# The low-pass cut-off for the decoder's output, in Hz. With null, it is not smoothed.
smooth_hz: null
