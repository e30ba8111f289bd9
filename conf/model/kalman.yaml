# A Kalman filter, which smooths a ridge estimate with a linear model of the hand's dynamics.

name: kalman
# The penalty of the ridge estimate that the filter takes as its measurement. With null, it is
# chosen as for model=ridge.
alpha: null
# How many seconds of the filter's impulse response are kept.
memory_s: 3.0
