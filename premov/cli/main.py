"""The ``premov`` command. Each subcommand imports what it needs only when it runs."""

import argparse
import importlib
import io
import os
import sys
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path

from premov.cli import help_texts
from premov.cli.logs import log_to_stderr
from premov.errors import PremovError
from premov.interrupts import Terminated, unwinding_on_sigterm
from premov.limits import memory_errors
from premov.process import tune_process

# Each command's module and function, by name: Hydra, MNE and torch would slow down --help.
_COMMANDS = {
    "train": ("runs", "train_command"),
    "tune": ("runs", "tune_command"),
    "evaluate": ("runs", "source_command"),
    "adapt": ("runs", "source_command"),
    "explain": ("runs", "source_command"),
    "rerun": ("runs", "rerun_command"),
    "compare": ("runs", "compare_command"),
    "export": ("deploy", "export_command"),
    "predict": ("deploy", "predict_command"),
    "stream": ("deploy", "stream_command"),
    "inspect": ("data", "inspect_command"),
    "fetch": ("data", "fetch_command"),
    "cache": ("data", "cache_command"),
}
_STOPPED = (
    "premov: stopped. To resume, run the same command with hydra.run.dir (for a sweep, "
    "hydra.sweep.dir) set to the folder that it was writing."
)
_CFG = ("job", "hydra", "all")
_INFO = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


def parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    top = argparse.ArgumentParser(
        prog="premov", description=help_texts.ABOUT, epilog=help_texts.START, formatter_class=layout
    )
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str) -> argparse.ArgumentParser:
        summary, description, epilog = help_texts.COMMANDS[name]
        return commands.add_parser(
            name, help=summary, description=description, epilog=epilog, formatter_class=layout
        )

    train, tune = command("train"), command("tune")
    from_source = [command(name) for name in ("evaluate", "adapt", "explain")]
    for sub in from_source:
        sub.add_argument(
            "source", type=Path,
            help="the stored decoder: a run's folder, a checkpoint (.ckpt), or pretrained:imagery",
        )  # fmt: skip
    for sub in (train, tune, *from_source):
        _add_hydra_arguments(sub)

    rerun = command("rerun")
    rerun.add_argument("run", type=Path, help="the folder of a run, or of one job of a sweep")
    _add_overrides(rerun)

    compare = command("compare")
    compare.add_argument(
        "paths", nargs="+", type=Path, metavar="RUN_OR_SWEEP",
        help="the folder of a run, or of a sweep (several runs made with -m)",
    )  # fmt: skip
    compare.add_argument(
        "--out", type=Path, metavar="DIR",
        help="the folder for the report and tables (default: a new one in outputs/compare)",
    )  # fmt: skip
    compare.add_argument(
        "--metric",
        help="the score to compare, such as rmse (default: the correlation r, or "
        "balanced_accuracy for classifiers, or the tune.metric of all runs)",
    )
    compare.add_argument(
        "--baseline", default="mlr", metavar="MODEL",
        help="the model, or column, that the others are compared with (default: mlr)",
    )  # fmt: skip

    export = command("export")
    export.add_argument(
        "source", type=Path,
        help="a checkpoint (.ckpt), or the folder of a run with one decoder; with --best, the "
        "folder of any run or sweep",
    )  # fmt: skip
    export.add_argument(
        "--best", action="store_true",
        help="write the setting that won on validation, with a file for each subject",
    )  # fmt: skip
    export.add_argument(
        "--out", type=Path, metavar="PATH",
        help="the file to write (default: decoder.pt, decoder.onnx or decoder.pt2), or with "
        "--best the folder (default: decoders)",
    )  # fmt: skip
    export.add_argument(
        "--format",
        choices=["torchscript", "onnx", "pt2"],
        default="torchscript",
        help="the kind of file, as described below (default: torchscript)",
    )
    export.add_argument(
        "--streaming", action="store_true",
        help="with --format pt2, write the step that decodes live EEG (the other formats hold it)",
    )  # fmt: skip

    predict, stream = command("predict"), command("stream")
    for sub in (predict, stream):
        sub.add_argument(
            "decoder", type=Path, help="an exported .pt file, a checkpoint or a run's folder"
        )
        sub.add_argument(
            "--channels", type=_names, metavar="A,B,...",
            help="the names of the EEG's channels, in their order, if it has none or wrong ones",
        )  # fmt: skip
    predict.add_argument("recording", type=Path, help="any EEG file that premov inspect reads")
    predict.add_argument(
        "--out", type=Path, default=Path("predictions.csv"), metavar="FILE",
        help="the table to write (default: %(default)s)",
    )  # fmt: skip
    stream.add_argument(
        "--source", metavar="NAME",
        help="the name of the amplifier's stream (default: the only stream of type EEG)",
    )  # fmt: skip
    stream.add_argument(
        "--unit", choices=["uV", "mV", "V"],
        help="the unit of the incoming EEG (default: the one that its stream states)",
    )  # fmt: skip
    stream.add_argument(
        "--replay", type=Path, metavar="FILE",
        help="play this recording as if it were live, to try things without an amplifier",
    )  # fmt: skip
    stream.add_argument(
        "--name", default="premov", help="the name of the output stream (default: premov)"
    )
    stream.add_argument(
        "--max-delay-ms", type=float, default=250, metavar="MS",
        help="mark the output as not valid when its EEG arrives more than this many milliseconds "
        "late (default: 250)",
    )  # fmt: skip
    for sub in (export, predict, stream, rerun, *from_source):
        sub.add_argument(
            "--allow", action="append", default=[], metavar="CLASS",
            help="a class of your own that it uses, such as mine.Net. premov imports your code "
            "only when you name it here",
        )  # fmt: skip

    inspect = command("inspect")
    inspect.add_argument("path", type=Path, help="a recording, a table or a folder of them")
    inspect.add_argument(
        "--out", type=Path, metavar="FILE", help="also draw the signals, in this HTML page"
    )
    for sub in (predict, inspect):
        sub.add_argument(
            "--sfreq", type=float, metavar="HZ",
            help="the EEG's sampling rate, if the file does not state it",
        )  # fmt: skip
        sub.add_argument(
            "--eeg-unit", metavar="UNIT",
            help="the EEG's unit (V, mV, uV or nV), if the file does not state it",
        )  # fmt: skip
        sub.add_argument(
            "--stream", metavar="NAME",
            help="the name of the EEG's stream, if an XDF file holds several",
        )  # fmt: skip
    for sub in (compare, export, predict, inspect):
        sub.add_argument("--force", action="store_true", help="overwrite --out if it exists")

    fetch = command("fetch")
    fetch.add_argument(
        "dataset", choices=["way_eeg_gal", "physionet"],
        help="with all subjects, they take 10.3 GB and 0.8 GB",
    )  # fmt: skip
    fetch.add_argument(
        "--out", type=Path, help="the folder to download into (default: data/DATASET)"
    )
    fetch.add_argument(
        "--subjects", nargs="+", metavar="N",
        help="the subjects to download, such as 1 2 (default: all)",
    )  # fmt: skip

    cache = command("cache")
    cache.add_argument("--clear", action="store_true", help="delete everything in the cache")
    return top


def _add_overrides(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "overrides", nargs="*", metavar="key=value", help="a setting to change, such as seed=1"
    )


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.strip("[]").split(",")]


def _add_hydra_arguments(command: argparse.ArgumentParser) -> None:
    """Repeat Hydra's flags, so that ``--help`` lists them without importing Hydra."""
    _add_overrides(command)
    add = command.add_argument
    add(
        "-m", "--multirun", action="store_true",
        help="run once for each value of key=a,b,c, and each combination of keys (a sweep)",
    )  # fmt: skip
    add(
        "-cd", "--config-dir", type=Path, metavar="DIR",
        help="a folder of your own presets, which are YAML files of settings",
    )  # fmt: skip
    add("-cn", "--config-name", metavar="NAME", help="your own main YAML file, in --config-dir")
    add("-c", "--cfg", nargs="?", const="job", choices=_CFG, help="print the settings and stop")
    add("--resolve", action="store_true", help="with --cfg, replace each ${...} by its value")
    add("-p", "--package", metavar="KEY", help="with --cfg, print only this part, such as model")
    add(
        "-i", "--info", nargs="?", const="all", choices=_INFO, metavar="PART",
        help=f"print where the presets come from; PART is one of: {', '.join(_INFO)}",
    )  # fmt: skip
    add("--hydra-help", action="store_true", help="print the help of Hydra, which reads the keys")


def _with_default_values(argv: Sequence[str]) -> list[str]:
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
    """Run a command, and return its exit status: 0, or 2 for a user's mistake."""
    if argv is None:
        tune_process()
    top = parser()
    words = _with_default_values(sys.argv[1:] if argv is None else argv)
    args, rest = top.parse_known_args(words)
    if hasattr(args, "overrides") and not any(word.startswith("-") for word in rest):
        args.overrides += rest  # those that follow a flag
    elif rest:
        top.error(f"unrecognized arguments: {' '.join(rest)}")
    log_to_stderr()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # an ASCII terminal has no µ
    try:
        with unwinding_on_sigterm(), memory_errors():
            module, function = _COMMANDS[args.command]
            getattr(importlib.import_module(f"premov.cli.{module}"), function)(args)
    except PremovError as error:
        print(f"premov: {error}", file=sys.stderr)
        return 2
    except (KeyboardInterrupt, Terminated) as stop:
        if args.command in ("train", "tune", "adapt", "rerun"):
            print(_STOPPED, file=sys.stderr)
        return 143 if isinstance(stop, Terminated) else 130
    except BrokenPipeError:  # as under "| head"
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0
