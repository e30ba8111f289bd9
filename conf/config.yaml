# A dataset, a model and an experiment may each choose other presets. A later entry in this
# list overrides an earlier one, and the command line overrides them all.

defaults:
  - _self_
  - preprocess: premovnet
  - split: holdout
  - trainer: fast
  - optimizer: adamw
  - scheduler: none
  - loss: mse
  - augment: null
  - logger: csv
  - data: simulated
  - model: mlr
  - experiment: null
  - debug: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

data:
  # The subjects to use, by name or number, such as [1,2]. With null, all are used. Every dataset
  # has this key, including your own.
  subjects: null
  # Targets from annotations, such as {active:{T1:1,T2:1},side:{T1:-1,T2:1}}. A target has the
  # given value during its annotation, and is 0 elsewhere. Every dataset has this key too.
  cues: null
# The kinematic variable to decode: position, velocity, acceleration or speed. Choose kinematics for
# the first three together, or velocity_speed for those two.
target: position
window:
  # The longest lag in the model's EEG window, in ms. Lag 0 is included, so 250 at 100 Hz is 26
  # samples.
  lag_ms: 250
  # The window ends this many ms before the sample that it predicts.
  gap_ms: 0
# Whether to train and score on the rest between trials too.
include_rest: false
# Whether to fit one decoder to all subjects, instead of one per subject.
pool: false
# Whether to refit the model on the training and validation trials, after validation is scored. For
# a network, see trainer.refit_fraction. With null, every model is refitted, except
# a network with trainer.use_model_recipe=false, as under trainer=paper.
refit: null
# The number of networks in an ensemble, each with its own seed. The decoder outputs their mean.
ensemble: 1
device:
  # Whether to add a rest detector and output limits, and to hold the output while the EEG is not
  # valid. Use experiment=device to turn this on.
  enabled: false
  # The output's lower limit, as one number or one per target. It can only tighten the limit that
  # comes from the training data.
  low: null
  # The output's upper limit, given in the same way.
  high: null
  # The output's maximum speed over all targets together, in their unit per second.
  max_speed: null
adapt:
  # The names of the layers that premov adapt freezes. With null, none is frozen, except that a
  # sequence_net for rhythms alone fine-tunes only its subject-specific filters.
  freeze: null
  # The learning rate for fine-tuning with premov adapt. With null, it is trainer.lr.
  lr: null
classify:
  # Whether a network classifies trials, instead of decoding continuous targets. With null, it does
  # so if the data has classes and no targets.
  enabled: null
  # Where a classifier, such as model=csp_lda, gets its classes. With annotations they are the
  # trials' labels. With direction they are the hand's movement direction in its first two axes.
  labels: annotations
  # The number of direction classes. They are named 1, 2 and so on, from the first axis towards the
  # second.
  n_directions: 8
  # The event that an epoch is time-locked to, as time 0. It is the trial's start, its end, or the
  # moment at which the hand reaches its target.
  align: start
  # The epoch to classify, as [start,stop] in seconds from time 0. With null, it is the longest that
  # fits in every trial, apart from unusually short ones.
  epoch_s: null
  # The maximum length of the epoch in seconds, where epoch_s does not fix it.
  longest_s: null
  # An epoch is rejected if its filtered EEG deviates this many microvolts from its mean.
  reject_uv: null
  # The classification problems. Choose all for one multiclass problem, pairs_and_all to add every
  # pair, or orthogonal for pairs of directions at right angles.
  problems: all
  # If set, the classifier is also cross-validated on this many folds of whole blocks or runs.
  block_folds: null
  # If set, csp_lda also reports its accuracy over time, in windows of this many seconds.
  course_s: null
  # The number of label permutations that test the peak of that accuracy.
  n_permutations: 199
# The random seed, for example of a network's initial weights. It does not change the split.
seed: 0
# Whether to audit each score against chance and against confounds such as eye movements.
audit: true
# Whether to fit and score a second time with no ICA and no EOG regression.
score_uncleaned: false
# Whether to write report.html and its figures.
report: true
# Whether to cache filtered signals on disk for later runs.
cache: true
# A folder that gets a copy of each run's decoders. With null, no copy is made.
checkpoint_dir: checkpoints
# The number of threads of a run. With null, a single run uses half of the cores, so that other
# programs do not slow it down, unless the environment variable OMP_NUM_THREADS gives a number. Each
# job of a sweep uses one.
threads: null

hydra:
  job:
    name: premov
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_${oc.select:model.name,model}
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S}
    subdir: ${job_folder:${hydra.overrides.task}}
  output_subdir: null
