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
premov decodes hand kinematics from scalp EEG, with PreMovNet and other models.

Sweep models and hyperparameters:
  premov train -m model=mlr,premovnet_mlp hydra.sweep.dir=grid
Compare them with mLR, the linear baseline:
  premov compare grid
Export the winner to TorchScript:
  premov export grid --best --out decoders"""

START = """\
The default data are simulated. Add data=way_eeg_gal for the paper's, after
premov fetch way_eeg_gal. For your own, start with: premov inspect FOLDER

Each command has its own help. premov train --help explains the keys."""

_KEYS = """\
Keys are Hydra overrides. These are the common ones, with | between choices.
--cfg prints them all. With -m, key=a,b sweeps over the values.

data:
  data=simulated|way_eeg_gal|iackd|files|bids|moabb
      The dataset. Use files or bids for your own recordings.
  data.root=DIR   data.subjects=[1,2]
      Its folder, and the subjects to use. The default is all of them.
  target=position|velocity|acceleration|speed
      The kinematic variable to decode.
  include_rest=true
      Also train and test on the time between trials.

decoder:
  model=mlr|premovnet_mlp|premovnet_cnn_lstm|ridge|fusion_net|eegnet|...
      mlr, the linear baseline, is the default. The next two are PreMovNet-I
      and -II. csp_lda, or a network with data.classes, classifies trials.
  preprocess=premovnet|causal|...   preprocess.band_hz=[0.5,3]
      The preprocessing preset, and its band-pass. premovnet is the paper's,
      with zero-phase filters. Use causal for live decoding.
  window.lag_ms=250
      The longest lag in the model's window.
  pool=true
      Train one decoder for all subjects, instead of one each.
  experiment=premovnet|bradberry|heger|clauzel|gunay|device
      A paper's whole recipe, or the one for driving a device.

evaluation:
  split=holdout|kfold|leave_one_run_out|leave_one_subject_out
      holdout tests on the last 20% of the trials. The others cross-validate
      over trials, recordings or subjects.
  seed=0
      The training seed. It does not change the split.
  audit=false   report=false
      Skip the audit of the score, or report.html.

output:
  hydra.run.dir=DIR   hydra.sweep.dir=DIR
      The folder of a run, or of a sweep. The default is a new one.
  logger=csv|wandb|tensorboard
      Where the training curves are logged.

networks:
  trainer=fast|short|paper   trainer.lr=0.002
      The training preset, and the learning rate.
  optimizer=adamw|adam|sgd   scheduler=none|cosine|one_cycle|plateau
  loss=mse|huber|l1|pearson
  +trainer.NAME=VALUE
      Any other argument of Lightning's Trainer.
  debug=fast_dev_run|limit|overfit|profiler
      Short runs for debugging and profiling.
"""

COMMANDS = {
    "train": Help(
        "train and test a decoder for each subject, or sweep with -m",
        """\
Train a decoder for each subject, and score it on held-out data. The audit then
tests that score against controls, and gives a verdict. The run folder gets the
scores, the checkpoints and report.html.""",
        f"""{_KEYS}
examples:
  premov train -m model=mlr,premovnet_mlp window.lag_ms=150,250
  premov train model=ridge split=kfold
  premov train model=eegnet scheduler=cosine +trainer.gradient_clip_val=1
  premov train --config-dir own model=mine data=mine""",
    ),
    "tune": Help(
        "search a model's hyperparameters, then test the best once",
        """\
Search a model's hyperparameters with Optuna, by their validation score. Only
the best setting is scored on the test data.

tune.n_trials is the number of Optuna trials. Raise it to extend a finished
search. tune.scope=all chooses one setting for all subjects.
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
Fine-tune a stored decoder, the source, on each new subject. The scores are
shown with and without the source.""",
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
Measure the permutation importance of each channel, band and range of lags: the
drop in held-out r when it is replaced by EEG from another time. The decoder
must be a regression model.

The importances are written to importance.csv, and drawn in report.html.""",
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
        "compare runs with mLR or another baseline",
        """\
Tabulate the scores of finished runs by subject and model, and test each model
against a baseline. The table is printed, and saved with a report and figures.
A sweep over split.train_minutes also gives a learning curve.""",
        """\
example:
  premov train -m model=mlr,ridge hydra.sweep.dir=outputs/both
  premov compare outputs/both""",
    ),
    "export": Help(
        "export a decoder to TorchScript, pt2 or ONNX",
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
        "decode a live LSL stream",
        """\
Decode EEG from a Lab Streaming Layer (LSL) stream, and publish the estimates as
another. Press Ctrl-C to stop.""",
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
