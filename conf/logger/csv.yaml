name: csv  # the run folder is the only record
