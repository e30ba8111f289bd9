# Jain and Kumar 2022. Every other recipe states only how it differs from this one.
name: premovnet
causal: false  # false: zero-phase filters, which read the future
sfreq: 100  # null keeps the recording's rate
highpass_hz: 0.1
lowpass_hz: 40
reference: average  # average, neighbours or none
eog_regression: false
ica: eyes  # eyes, eyes_muscle or none
ica_method: picard  # picard or infomax, both extended
band_hz: [0.5, 3]  # either edge may be null
band_filter: fir  # fir (Hamming) or butterworth
band_order: 4  # of the Butterworth filter
# null: all good EEG channels
channels: [F3, Fz, F4, FC5, FC1, FC2, FC6, C3, Cz, C4, CP5, CP1, CP2, CP6, P7, P3, Pz, P4, O1, Oz, O2]
exclude: []
align: none  # euclidean whitens each person by the covariance of their own EEG
zscore: true
target_lowpass_hz: 2
target_scaling: minmax  # minmax or zscore, undone at the output
smooth_hz: null  # low-pass of the decoder's output
