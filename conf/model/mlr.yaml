name: mlr
