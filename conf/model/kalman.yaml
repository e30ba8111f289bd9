name: kalman
alpha: null  # of the ridge estimate that the filter takes as its measurement
memory_s: 3.0  # how far back the filter's impulse response is kept
