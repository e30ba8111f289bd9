# For inputs that are not raw scalp EEG, such as EMG envelopes or band powers. Every channel that is
# no target or trigger is an input. They are z-scored, with no filter, reference, ICA or check.

defaults: [causal, _self_]
name: features
inputs: features
checks: false
sfreq: null
highpass_hz: null
lowpass_hz: null
reference: none
ica: none
band_hz: [null, null]
target_lowpass_hz: null
