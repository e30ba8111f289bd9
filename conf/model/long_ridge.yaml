# Ridge on each channel's means over time bins of the past. It does not use window.lag_ms.

name: long_ridge
# The edges of the time bins, as lags in seconds.
edges_s: [0, 0.04, 0.1, 0.25, 0.5, 0.85, 1.3, 2, 3, 4]
# The L2 penalty. With null, it is chosen by cross-validation within the training trials.
alpha: null
