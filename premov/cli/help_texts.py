"""What ``--help`` says of each command. It is printed as written, so its lines fit 80 columns."""

from typing import NamedTuple


class Help(NamedTuple):
    """``summary`` is for the list of commands. The others go above and below the flags."""

    summary: str
    description: str
    epilog: str | None = None


# predict and inspect take these keys as flags.
FLAGS = {"data.sfreq": "--sfreq", "data.eeg_unit": "--eeg-unit", "data.stream": "--stream"}


def with_flags(note: str) -> str:
    """Replace the keys in a reader's note by the flags that stand for them."""
    for key, flag in FLAGS.items():
        note = note.replace(key, flag)
    return note


ABOUT = """\
premov decodes hand kinematics from scalp EEG. It trains, audits, compares and
exports the decoders."""

START = """\
To try premov on simulated subjects, with no data of your own:
  premov train

To see what it reads in your own recordings, and how to train on them:
  premov inspect FOLDER

Each command has its own help, such as: premov train --help"""

_KEYS = """\
A setting is written as key=value. These are the common ones, with | between
the choices. --cfg prints every setting with its present value.

what to decode:
  data=simulated|way_eeg_gal|iackd|files|bids|moabb
      Where the recordings come from. For your own, use files or bids.
  data.root=DIR   data.subjects=[1,2]
      The folder that holds them, and which subjects to use.
  target=position|velocity|acceleration|speed
      The kinematic variable to decode.
  include_rest=true
      Also train and test on the time between trials.

how to decode it:
  model=mlr|ridge|fusion_net|sequence_net|premovnet_mlp|eegnet|...
      mlr (multivariate linear regression) is the default. fusion_net and
      sequence_net use both slow potentials and band power. csp_lda, or a
      network with data.classes, classifies trials.
  preprocess=premovnet|causal|...
      How the EEG is filtered and cleaned. causal uses only past EEG, as a
      live decoder must.
  window.lag_ms=250
      The longest lag in the window of EEG behind each estimate.
  pool=true
      Train one decoder for all the subjects, in place of one for each.
  experiment=premovnet|bradberry|heger|clauzel|gunay|device
      A whole recipe: that of a paper, or one for driving a device.

how to test it:
  split=holdout|kfold|leave_one_run_out|leave_one_subject_out
      Which data are held out for testing. holdout keeps the last 20% of the
      trials. The others cross-validate over trials, recordings or subjects.
  seed=0
      The random seed of training. It does not change the split.

where the results go:
  hydra.run.dir=DIR   hydra.sweep.dir=DIR
      The folder of a run, or of a sweep. The default is a new one.
  logger=csv|wandb|tensorboard
      Where the training curves are logged.

for neural networks:
  trainer=fast|paper   trainer.lr=0.002
      The training preset, and the learning rate.
  optimizer=adamw|adam|sgd   scheduler=none|cosine|plateau
      The optimizer, and the schedule of its learning rate.
  loss=mse|huber|l1|pearson
      The training loss.
  +trainer.NAME=VALUE
      Any other argument of PyTorch Lightning's Trainer.
  debug=fast_dev_run|limit|overfit|profiler
      Short runs for debugging and profiling.
"""

COMMANDS = {
    "train": Help(
        "train a decoder for each subject, test it, and audit its score",
        """\
Train a decoder for each subject, and score it on held-out data.
A high score can mislead: when all the movements are alike, their average
scores well with no EEG at all. So the audit tests the score against such
baselines, and gives a verdict. It adds a caution if the score may come from
eye movements, or from future EEG.

The scores, the decoders and report.html are written to one folder, the run.""",
        f"""{_KEYS}
examples:
  premov train model=ridge split=kfold
  premov train model=eegnet scheduler=cosine +trainer.gradient_clip_val=1
  premov train --config-dir own model=mine data=mine
  premov train -m model=mlr,premovnet_mlp window.lag_ms=150,250""",
    ),
    "tune": Help(
        "search a model's hyperparameters, then test the best once",
        """\
Search a model's hyperparameters with Optuna, by their validation score. Only
the best are scored on the test data, so the search cannot inflate that score.

tune.n_trials counts Optuna's trials, and not those of a recording. Raise it to
extend a finished search. tune.scope=all chooses one setting for all subjects.
See also tune.metric, tune.timeout_min, tune.storage, tune/sampler (tpe, random,
grid) and tune/pruner (median, wilcoxon, hyperband). The keys to search are
under search, as in '+search.optimizer.choices=[adam,sgd]'.""",
        f"""{_KEYS}
example:
  premov tune model=premovnet_mlp tune.n_trials=20 hydra.run.dir=outputs/study""",
    ),
    "evaluate": Help(
        "score a stored decoder on other recordings, with no training",
        """\
Score and audit a stored decoder on other recordings, such as the next day's.
The decoder is not changed.""",
        """\
Every trial is scored, unless you give a split such as split=holdout. The model
and its preprocessing come from the source. Choose the recordings with the data
keys, which premov train --help explains.

example:
  premov evaluate outputs/monday data=iackd data.root=tuesday""",
    ),
    "adapt": Help(
        "fine-tune a stored decoder on a little of a new subject's data",
        """\
Fine-tune a stored decoder, the source, on each new subject. This can shorten
their calibration. The scores are shown with and without the source, so you can
see whether it helped.""",
        """\
split.test_fraction is the share of each subject's trials that is kept for the
test. With 0.8, the first 20% are trained on and the other 80% are scored.
The model and its preprocessing come from the source. The data and trainer keys
are those that premov train --help explains. adapt.lr and adapt.freeze say how
a network is adapted. The source pretrained:imagery comes with premov.

example, which trains on two subjects and then adapts to a third:
  premov train model=fusion_net pool=true data.subjects=[1,2] hydra.run.dir=two
  premov adapt two data.subjects=3 split.test_fraction=0.8""",
    ),
    "explain": Help(
        "show which channels, bands and lags a stored decoder uses",
        """\
Show what a trained regression decoder uses. premov replaces one channel, one
band or one range of lags by EEG from another time, and measures how far the
correlation r drops on held-out trials.

These importances are written to importance.csv, and drawn in report.html.""",
        """\
The model and its preprocessing come from the source. Choose the recordings with
the data keys, which premov train --help explains.

example:
  premov explain outputs/monday data=iackd data.root=tuesday""",
    ),
    "rerun": Help(
        "repeat a run from its stored settings, in a new folder",
        """\
Repeat a run of train, tune, evaluate, adapt or explain from its config.yaml.
premov warns you if the data, your network, the source or a library has changed
since, and then says whether the predictions came out the same.""",
        """\
hydra.run.dir=DIR names the new folder. data.root=DIR and source=PATH say where
things have moved to. Any other key changes that one setting.

examples:
  premov rerun outputs/monday
  premov rerun outputs/monday seed=1 hydra.run.dir=outputs/seed1""",
    ),
    "compare": Help(
        "put the scores of several runs side by side, and test their differences",
        """\
Put the scores of finished runs side by side, and test whether each model
differs significantly from a baseline. The table of subjects by models is
printed, and saved for a paper with a report and figures. A sweep over
split.train_minutes also gives a learning curve.""",
        """\
example:
  premov train -m model=mlr,ridge hydra.sweep.dir=outputs/both
  premov compare outputs/both""",
    ),
    "export": Help(
        "write a decoder as one file that runs without premov",
        """\
Write a trained decoder, with its preprocessing, as one file that runs without
premov. It takes raw EEG in volts, and gives the targets in their units.""",
        """\
formats:
  torchscript  Needs only torch, before 2.16. It decodes whole recordings, and
               live EEG.
  pt2          Needs only torch, 2.16 included. It decodes whole recordings or,
               with --streaming, live EEG.
  onnx         Needs only onnxruntime. It decodes live EEG.

To stream, pt2 and onnx need a causal decoder, as from preprocess=causal.

With --best, a sweep's winner is the setting that premov compare names. Of its
seeds, each subject gets the one with their best validation score.

examples:
  premov export outputs/monday --out decoder.pt
  premov export multirun/grid --best --out decoders""",
    ),
    "predict": Help(
        "decode a recording, and write the estimates as a CSV table",
        """\
Run a trained decoder over an EEG file, and write its estimates as a CSV table.
The file needs the decoder's channels, but no measured movement.""",
        """\
example:
  premov predict decoder.pt tuesday.edf --out tuesday.csv""",
    ),
    "stream": Help(
        "decode live EEG from an amplifier",
        """\
Decode EEG as it is recorded. premov reads it from Lab Streaming Layer (LSL),
and publishes its estimates as another LSL stream. Press Ctrl-C to stop.""",
        """\
example, with a recording in place of an amplifier:
  premov stream decoder.pt --replay tuesday.edf""",
    ),
    "inspect": Help(
        "show what premov reads in a file or folder",
        """\
Show the channels, events and columns that premov finds in your files, and what
it would leave out. It ends by suggesting a command that trains on them.""",
        """\
example:
  premov inspect recordings --out preview.html""",
    ),
    "fetch": Help(
        "download a public dataset",
        """\
way_eeg_gal has the EEG and hand kinematics of 12 subjects who grasp and lift an
object. physionet has motor imagery of the left and right fist, by 109 subjects.
If the download is interrupted, the same command resumes it.""",
    ),
    "cache": Help(
        "show or clear the cache of preprocessed EEG",
        """\
premov caches the results of slow preprocessing, so that the next run starts
sooner. This shows where the cache is and how large. Clearing it loses nothing
but time. The environment variable PREMOV_CACHE moves it.""",
    ),
}
