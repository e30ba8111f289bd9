# A Kalman filter, which smooths ridge's estimate by what it knows of how the hand moves.

name: kalman
# The penalty of the ridge estimate that the filter takes as its measurement. With null, it is
# chosen as for model=ridge.
alpha: null
# How many seconds of the filter's impulse response are kept.
memory_s: 3.0
