# The recipe for IACKD. Its authors have filtered, cleaned and referenced it, and its information
# lies below 0.5 Hz.

defaults: [causal, _self_]
name: iackd
highpass_hz: null
lowpass_hz: null
reference: none
ica: none
target_lowpass_hz: null
