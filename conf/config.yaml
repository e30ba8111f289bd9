# A dataset, a model and an experiment may each bring the preprocessing that suits it.
# The later one wins, and the command line wins over all.
defaults:
  - _self_
  - preprocess: premovnet
  - split: holdout
  - trainer: fast
  - optimizer: adamw
  - scheduler: none
  - loss: mse
  - logger: csv
  - data: simulated
  - model: mlr
  - experiment: null
  - debug: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

data:
  subjects: null  # every source has this key, a user's own too
# position, velocity, acceleration, speed; kinematics is the first three, velocity_speed those two
target: position
window:
  lag_ms: 250  # the window holds lags 0..L, so 250 at 100 Hz is 26 samples
  gap_ms: 0  # the window ends this long before the sample that it predicts
include_rest: false  # also train and score on the time between the trials
pool: false  # one decoder for all the subjects, in place of one for each
device:  # experiment=device turns this on
  enabled: false  # add a detector of rest, limits, and a hold while the EEG is not valid
  low: null  # tighter limits than the training data's: one number, or one for each target
  high: null
  max_speed: null  # of all the targets together, in their unit a second
classify:  # for classifiers, such as model=csp_lda
  labels: annotations  # the trials' own, or direction: where the hand went in its first two axes
  n_directions: 8  # named 1, 2, ... from the first axis towards the second
  align: start  # time 0 is the trial's start, its end, or the moment it reaches its target
  epoch_s: null  # [start, stop] from time 0; null: as much as all but stunted trials have
  longest_s: null  # a limit on an epoch that epoch_s leaves open
  reject_uv: null  # leave out epochs in which filtered EEG strays this far from its mean
  problems: all  # all classes at once, pairs_and_all, or orthogonal pairs of directions
  block_folds: null  # also test on this many folds of whole blocks (or runs)
  course_s: null  # also give the accuracy over time, in windows of this length (csp_lda)
  n_permutations: 199  # of the labels, to test the peak of that accuracy
seed: 0
audit: true
score_uncleaned: false  # also fit and score with no ICA and no EOG regression
report: true
cache: true
checkpoint_dir: checkpoints  # gets a copy of each run's decoders; null for none
threads: null  # null: every core for one run, and one for each job of a sweep

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_${oc.select:model.name,model}
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S}
    subdir: ${job_name:${hydra.overrides.task}}
  output_subdir: null
