# @package _global_
# One epoch, and a table of where its time went.

trainer:
  max_epochs: 1
  # Which of Lightning's profilers measures the time.
  profiler: simple
checkpoint_dir: null
