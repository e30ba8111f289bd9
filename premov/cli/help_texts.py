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
    """A reader's note, for a command that takes flags."""
    for key, flag in FLAGS.items():
        note = note.replace(key, flag)
    return note


ABOUT = """\
premov builds decoders. A decoder estimates how a hand moves from the EEG, the
voltages that electrodes pick up on the scalp."""

START = """\
To try premov on simulated people, with no data of your own:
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
      The folder that holds them, and which people (subjects) to use.
  target=position|velocity|acceleration|speed
      What to estimate about the movement.
  include_rest=true
      Also train and test on the time between trials. A trial is one movement.

how to decode it:
  model=mlr|ridge|fusion_net|sequence_net|premovnet_mlp|eegnet|...
      mlr (linear regression) is the default. fusion_net and sequence_net use
      both slow voltages and rhythms. csp_lda, or a network with data.classes,
      tells classes apart, such as left or right.
  preprocess=premovnet|causal|...
      How the EEG is filtered and cleaned. causal uses only past EEG, as a
      live decoder must.
  window.lag_ms=250
      How many milliseconds of past EEG the model sees for each estimate.
  pool=true
      Train one decoder for all the subjects, in place of one for each.
  experiment=premovnet|bradberry|heger|clauzel|gunay|device
      A whole recipe: that of a paper, or one for driving a device.

how to test it:
  split=holdout|kfold|leave_one_run_out|leave_one_subject_out
      Which data are kept out of training, to test on. holdout keeps the last
      20% of the trials. The others test each part (fold) of the trials, each
      recording, or each person in turn.
  seed=0
      Fixes the random numbers of training, so that a run can be repeated.

where the results go:
  hydra.run.dir=DIR   hydra.sweep.dir=DIR
      The folder of a run, or of a sweep. The default is a new one.
  logger=csv|wandb|tensorboard
      Where the progress of training is recorded.

for neural networks:
  trainer=fast|paper   trainer.lr=0.002
      How to train, and the size of each step of learning (the learning rate).
  optimizer=adamw|adam|sgd   scheduler=none|cosine|plateau
      How the weights are updated, and how the learning rate falls over time.
  loss=mse|huber|l1|pearson
      The measure of error that training makes smaller.
  +trainer.NAME=VALUE
      Any other argument of PyTorch Lightning's Trainer.
  debug=fast_dev_run|limit|overfit|profiler
      Runs that help to find faults, or what is slow.
"""

COMMANDS = {
    "train": Help(
        "train a decoder for each subject, test it, and check what it really knows",
        """\
Train a decoder for each subject, and score it on data that it has not seen.
A high score can mislead: when all the movements are alike, their average
scores well with no EEG at all. So premov also checks what the decoder really
knows. That check is called the audit, and its result is the verdict.
It adds a caution if the score may come from the eyes, or from later EEG.

The scores, the decoders and report.html are written to one folder, the run.""",
        f"""{_KEYS}
examples:
  premov train model=ridge split=kfold
  premov train model=eegnet scheduler=cosine +trainer.gradient_clip_val=1
  premov train --config-dir own model=mine data=mine
  premov train -m model=mlr,premovnet_mlp window.lag_ms=150,250""",
    ),
    "tune": Help(
        "search for a model's best settings, then test the winner once",
        """\
Try many settings of a model, and keep the best. They are judged on validation
data, which are training trials set aside for making choices. Only the winner
meets the test data, so the search cannot flatter its score.

tune.n_trials says how many settings to try. It does not count EEG trials.""",
        f"""{_KEYS}
example:
  premov tune model=premovnet_mlp tune.n_trials=20 hydra.run.dir=outputs/study""",
    ),
    "evaluate": Help(
        "score a stored decoder on other recordings, with no training",
        """\
Score a decoder that you have already trained on other recordings, such as the
next day's, and check what it knows there. The decoder is not changed.""",
        """\
Every trial is scored, unless you give a split such as split=holdout. The model
and its preprocessing come from the source. Choose the recordings with the data
keys, which premov train --help explains.

example:
  premov evaluate outputs/monday data=iackd data.root=tuesday""",
    ),
    "adapt": Help(
        "fit a stored decoder to a new person, from a little of their data",
        """\
Start from a decoder that you have already trained, called the source, and fit
it to each new subject. This can shorten the recording that they sit through.
The scores are shown with and without the source, so you can see if it helped.""",
        """\
split.test_fraction is the share of each subject's trials that is kept for the
test. With 0.8, the first 20% are learned from and the other 80% are scored.
The model and its preprocessing come from the source. The data and trainer keys
are those that premov train --help explains. adapt.lr and adapt.freeze say how
a network is adapted. The source pretrained:imagery comes with premov.

example, which trains on two people and then adapts to a third:
  premov train model=fusion_net pool=true data.subjects=[1,2] hydra.run.dir=two
  premov adapt two data.subjects=3 split.test_fraction=0.8""",
    ),
    "explain": Help(
        "show which channels, bands and lags a stored decoder uses",
        """\
Show what a trained regression decoder uses. premov replaces one channel, one
band or one range of lags by EEG from another time, and measures how far the
correlation r falls, on trials that the decoder was not trained on.

The falls are written to importance.csv, and drawn in report.html.""",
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
differs from a baseline by more than luck. The table of people by models is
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
Write a trained decoder, with its filters and its cleaning, as one file that
runs without premov. It takes raw EEG in volts, and gives the movement.""",
        """\
formats:
  torchscript  Needs only torch, before 2.16. It decodes whole recordings, and
               live EEG.
  pt2          Needs only torch, 2.16 included. It decodes whole recordings or,
               with --streaming, live EEG.
  onnx         Needs only onnxruntime. It decodes live EEG.

To stream, pt2 and onnx need a causal decoder, as from preprocess=causal.

example:
  premov export outputs/monday --out decoder.pt""",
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
by which lab programs pass signals to each other, and sends its estimates out
as another LSL stream. Press Ctrl-C to stop.""",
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
In way_eeg_gal, twelve people grasp and lift an object while their EEG and their
hand are recorded. In physionet, 109 people imagine their left or right fist. If
the download is cut off, run the command again, and it goes on where it stopped.""",
    ),
    "cache": Help(
        "show or clear the preprocessed EEG that premov keeps",
        """\
premov keeps the results of slow preprocessing in a folder, the cache, so that
the next run starts sooner. This shows where it is and how large. Clearing it
loses nothing but time. The environment variable PREMOV_CACHE moves it.""",
    ),
}
