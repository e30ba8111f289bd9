"""The ``premov`` command. Each subcommand imports what it needs only when it runs."""

import argparse
import importlib
import io
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from pathlib import Path

from premov.errors import PremovError

_TRAIN = """\
common keys (--cfg prints them all):
  data=simulated|way_eeg_gal|iackd|files|bids|moabb   data.root=DIR   data.subjects=[1,2]
  model=mlr|ridge|fusion_net|premovnet_mlp|premovnet_cnn_lstm|kalman|eegnet|csp_lda|...
  preprocess=premovnet|causal|...   target=position|velocity|acceleration|speed
  split=holdout|kfold|leave_one_run_out|leave_one_subject_out   window.lag_ms=250
  experiment=premovnet|bradberry|heger|clauzel|gunay   seed=0
  experiment=device (a decoder that can drive something)   include_rest=true   pool=true
  logger=csv|wandb|tensorboard   hydra.run.dir=DIR   hydra.sweep.dir=DIR

for networks:
  trainer=fast|paper   trainer.lr=0.002   +trainer.NAME=VALUE (any of Lightning's Trainer)
  optimizer=adamw|adam|sgd   scheduler=none|cosine|plateau   loss=mse|huber|l1|pearson
  debug=fast_dev_run|limit|overfit|profiler

examples:
"""
_STOPPED = (
    "premov: stopped. To go on, run the same command with hydra.run.dir (for a sweep, "
    "hydra.sweep.dir) set to the folder that it was writing."
)
_CFG = ("job", "hydra", "all")
_INFO = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(prog="premov", description="Decode hand movement from EEG.")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, epilog: str | None = None) -> argparse.ArgumentParser:
        layout = argparse.RawDescriptionHelpFormatter
        return commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, formatter_class=layout
        )

    train = command(
        "train",
        "train, test and audit a decoder for each subject",
        _TRAIN + "  premov train model=ridge split=kfold\n"
        "  premov train model=eegnet scheduler=cosine +trainer.gradient_clip_val=1\n"
        "  premov train --config-dir own model=mine data=mine\n"
        "  premov train -m model=mlr,premovnet_mlp window.lag_ms=150,250",
    )
    tune = command(
        "tune",
        "search a model's settings on validation data, then test the winner once",
        _TRAIN + "  premov tune model=premovnet_mlp tune.n_trials=20 hydra.run.dir=outputs/study",
    )
    evaluate = command(
        "evaluate",
        "score and audit stored decoders on other recordings; nothing is trained",
        "Every trial is scored, unless you give a split. data, seed, audit and report are as for "
        "train.\n\nexample:\n  premov evaluate outputs/monday data=iackd data.root=tuesday",
    )
    adapt = command(
        "adapt",
        "start from a stored decoder, and fit it to each new subject",
        "The split says how much of each subject is fitted on, and the rest is scored. data, "
        "trainer, seed,\naudit and report are as for train.\n\nexample:\n"
        "  premov train pool=true model=fusion_net data.subjects=[1,2] hydra.run.dir=outputs/pool\n"
        "  premov adapt outputs/pool data.subjects=3 split.test_fraction=0.8",
    )
    for sub in (evaluate, adapt):
        sub.add_argument("source", type=Path, help="a run folder or a checkpoint")
    for sub in (train, tune, evaluate, adapt):
        _add_hydra_arguments(sub)

    compare = command("compare", "compare runs and sweeps: tables, statistics and a report")
    compare.add_argument("paths", nargs="+", type=Path, metavar="RUN_OR_SWEEP", help="folders")
    compare.add_argument("--out", type=Path, metavar="DIR", help="default: a new one in outputs/")
    compare.add_argument("--metric", help="default: r, or balanced_accuracy for classifiers")
    compare.add_argument("--baseline", default="mlr", metavar="MODEL", help="default: mlr")

    export = command("export", "write a decoder as one file that runs without premov")
    export.add_argument("source", type=Path, help="a checkpoint, or a run folder with one subject")
    export.add_argument("--out", type=Path, metavar="FILE", help="default: decoder.pt, .onnx, .pt2")
    export.add_argument(
        "--format",
        choices=["torchscript", "onnx", "pt2"],
        default="torchscript",
        help="onnx is one streaming step, with no look-ahead; pt2 cannot stream",
    )

    predict = command("predict", "decode a recording into a CSV table")
    stream = command("stream", "decode EEG live, from and to Lab Streaming Layer")
    for sub in (predict, stream):
        sub.add_argument("decoder", type=Path, help="an export, a checkpoint or a run folder")
    predict.add_argument("recording", type=Path, help="any EEG file that premov inspect reads")
    predict.add_argument(
        "--out", type=Path, default=Path("predictions.csv"), metavar="FILE", help="the table"
    )
    stream.add_argument("--source", metavar="NAME", help="default: the only stream of type EEG")
    stream.add_argument("--unit", choices=["uV", "mV", "V"], help="default: as the source states")
    stream.add_argument("--replay", type=Path, metavar="FILE", help="play this recording instead")
    stream.add_argument("--name", default="premov", help="of the output stream (default: premov)")
    stream.add_argument(
        "--max-delay-ms", type=float, default=250, metavar="MS",
        help="rows from EEG that arrives later than this are not valid (default: 250)",
    )  # fmt: skip
    for sub in (export, predict, stream, evaluate, adapt):
        sub.add_argument(
            "--allow", action="append", default=[], metavar="CLASS",
            help="a class of your own that the checkpoint's model is built from",
        )  # fmt: skip

    inspect = command("inspect", "show what premov reads in a file or folder")
    inspect.add_argument("path", type=Path, help="a recording, a table or a folder of them")
    inspect.add_argument("--out", type=Path, metavar="FILE", help="also draw it, as an HTML page")
    for sub in (predict, inspect):
        sub.add_argument("--sfreq", type=float, metavar="HZ", help="if the file states no rate")
        sub.add_argument("--eeg-unit", metavar="UNIT", help="such as uV, if the file states none")
        sub.add_argument("--stream", metavar="NAME", help="which of an XDF's streams is the EEG")
    for sub in (compare, export, predict, inspect):
        sub.add_argument("--force", action="store_true", help="overwrite --out")

    fetch = command("fetch", "download a public dataset")
    fetch.add_argument("dataset", choices=["way_eeg_gal"], help="10.3 GB for all twelve people")
    fetch.add_argument(
        "--out", type=Path, default=Path("data/way_eeg_gal"), help="default: %(default)s"
    )
    fetch.add_argument("--subjects", nargs="+", metavar="N", help="default: everyone")

    cache = command("cache", "show the preprocessing cache")
    cache.add_argument("--clear", action="store_true", help="delete its entries")
    return top


def _add_hydra_arguments(command: argparse.ArgumentParser) -> None:
    """Hydra's own flags. Its parser is not used, since importing Hydra would slow ``--help``."""
    add = command.add_argument
    add("overrides", nargs="*", metavar="key=value", help="settings to change")
    add("-m", "--multirun", action="store_true", help="sweep over key=a,b,c")
    add("-cd", "--config-dir", type=Path, metavar="DIR", help="your own presets")
    add("-cn", "--config-name", metavar="NAME", help="your own main config, in --config-dir")
    add("-c", "--cfg", nargs="?", const="job", choices=_CFG, help="print the settings and stop")
    add("--resolve", action="store_true", help="with --cfg: fill in each ${...}")
    add("-p", "--package", metavar="KEY", help="with --cfg: print only this part")
    add("-i", "--info", nargs="?", const="all", choices=_INFO, help="print where presets come from")
    add("--hydra-help", action="store_true", help="print Hydra's own groups, such as its launchers")
    command.set_defaults(parser=command)


def _spell_out(argv: Sequence[str]) -> list[str]:
    """Give a bare ``--cfg`` or ``--info`` its value, or it would take the next ``key=value``."""
    words = []
    for word, following in zip_longest(argv, argv[1:], fillvalue="-"):
        is_bare = "=" in following or following.startswith(("-", "~"))
        if is_bare and word in ("-c", "--cfg"):
            words += ["--cfg=job", "--resolve"]
        elif is_bare and word in ("-i", "--info"):
            words.append("--info=all")
        else:
            words.append(word)
    return words


def main(argv: Sequence[str] | None = None) -> int:
    top = parser()
    args, rest = top.parse_known_args(_spell_out(sys.argv[1:] if argv is None else argv))
    if hasattr(args, "overrides") and not any(word.startswith("-") for word in rest):
        args.overrides += rest  # those that follow a flag
    elif rest:
        top.error(f"unrecognized arguments: {' '.join(rest)}")
    show_progress()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # an ASCII terminal has no µ
    try:
        with _unwinding_on_sigterm():
            importlib.import_module(f"premov.cli.{args.command}").run(args)
    except PremovError as error:
        print(f"premov: {error}", file=sys.stderr)
        return 2
    except (KeyboardInterrupt, _Terminated) as stop:
        if args.command in ("train", "tune", "adapt"):
            print(_STOPPED, file=sys.stderr)
        return 143 if isinstance(stop, _Terminated) else 130
    except BrokenPipeError:  # as under "| head"
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0


class _Terminated(BaseException):
    """SIGTERM. Like Ctrl-C it is no ``Exception``, so a sweep does not take it for a failed job."""


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """Python's default is to die on the spot, with locks held and a sweep's workers running."""
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield  # the caller has its own plan, as submitit has for a job that it will requeue
        return
    received = False

    def terminate(number: int, frame: object) -> None:
        nonlocal received
        received = True
        raise _Terminated

    signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if received:  # whatever a library has made of the exception on its way here
            raise _Terminated


class _Progress(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)


def show_progress() -> None:
    log = logging.getLogger("premov")
    log.handlers, log.propagate = [_Progress()], False
    log.setLevel(logging.INFO)
