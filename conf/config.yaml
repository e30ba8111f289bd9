# A dataset, a model and an experiment may each bring the preprocessing that suits it. The later one
# wins, and the command line wins over all.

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
  # The people to use, by name or number, such as [1,2]. With null, everyone is used. Every source
  # has this key, even one of your own.
  subjects: null
  # Targets from annotations, such as {active:{T1:1,T2:1},side:{T1:-1,T2:1}}. Each holds the value
  # while its annotation lasts, and 0 elsewhere. Every source has this key too.
  cues: null
# What is decoded, which is position, velocity, acceleration or speed. Choose kinematics for the
# first three together, or velocity_speed for those two.
target: position
window:
  # How far back the model's window of EEG reaches, in ms. Both ends count, so 250 at 100 Hz is 26
  # samples.
  lag_ms: 250
  # The window ends this many ms before the sample that it predicts.
  gap_ms: 0
# Whether to train and score on the time between the trials too.
include_rest: false
# Whether to fit one decoder for all the subjects, in place of one for each.
pool: false
# Whether to fit the model again with the validation trials included, once they have been scored. A
# network then trains for as many epochs as were best. With null, every model is refitted, but not
# a network under trainer=paper.
refit: null
# How many networks are trained, each from another seed. The decoder gives their mean.
ensemble: 1
device:
  # Whether to add a detector of rest, limits, and a hold while the EEG is not valid. Use
  # experiment=device to turn this on.
  enabled: false
  # The least that the output may be, as one number or one for each target. It can only tighten the
  # limit from the training data.
  low: null
  # The most that the output may be, given in the same way.
  high: null
  # The highest speed of all the targets together, in their unit a second.
  max_speed: null
adapt:
  # The layers, by name, that premov adapt leaves as they are in the source. With null, that is
  # none, except that a sequence_net for rhythms alone adapts only the person's own filters.
  freeze: null
  # The learning rate at which premov adapt trains a network. With null, it is trainer.lr.
  lr: null
classify:
  # Whether a network tells the trials' classes apart, in place of decoding targets. With null, it
  # does so if the data has classes and no targets.
  enabled: null
  # Where a classifier, such as model=csp_lda, gets its classes. With annotations they are the
  # trials' own labels. With direction they are where the hand went in its first two axes.
  labels: annotations
  # How many directions there are. They are named 1, 2 and so on, from the first axis towards the
  # second.
  n_directions: 8
  # The moment of a trial that counts as time 0. It is the trial's start, its end, or the moment at
  # which the hand reaches its target.
  align: start
  # The stretch that is classified, as [start,stop] in seconds from time 0. With null, it is as much
  # as all trials have, apart from unusually short ones.
  epoch_s: null
  # The greatest length of that stretch in seconds, where epoch_s leaves it open.
  longest_s: null
  # An epoch is left out if its filtered EEG strays this many microvolts from its mean.
  reject_uv: null
  # Which classes are told apart. Choose all for all at once, pairs_and_all to add every pair, or
  # orthogonal for pairs of directions at right angles.
  problems: all
  # If set, the classifier is also tested on this many folds of whole blocks, or of whole runs.
  block_folds: null
  # If set, csp_lda also gives its accuracy over time, in windows of this many seconds.
  course_s: null
  # How often the labels are shuffled to test the peak of that accuracy.
  n_permutations: 199
# The seed of the random numbers, such as a network's first weights. It does not change the split.
seed: 0
# Whether to test what each score is worth.
audit: true
# Whether to fit and score a second time with no ICA and no EOG regression.
score_uncleaned: false
# Whether to write report.html and its figures.
report: true
# Whether to keep filtered signals on disk for later runs.
cache: true
# A folder that gets a copy of each run's decoders. With null, no copy is made.
checkpoint_dir: checkpoints
# How many threads a run computes on. With null, a single run uses half of the cores, so that other
# programs do not hold it up, unless the environment variable OMP_NUM_THREADS gives a number. Each
# job of a sweep uses one.
threads: null

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_${oc.select:model.name,model}
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S}
    subdir: ${job_name:${hydra.overrides.task}}
  output_subdir: null
