"""The commands that use a trained decoder: ``export``, ``predict`` and ``stream``."""

import argparse
import logging
import math
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from premov.cli.help_texts import with_flags
from premov.cli.winners import find_winners
from premov.datasets.single_file import read_recordings
from premov.deploy.checkpoint import load_decoder
from premov.deploy.decoder import Decoder
from premov.deploy.export import export
from premov.deploy.predict import (
    is_for_device,
    open_decoder,
    policy_of,
    predict,
    renamed,
    why_not_valid,
)
from premov.deploy.stream import stream
from premov.errors import PremovError
from premov.notes import listing
from premov.reporting.text_tables import terminal_text
from premov.storage.files import refuse_to_overwrite, write_table


def export_command(args: argparse.Namespace) -> None:
    suffix = ".pt" if args.format == "torchscript" else f".{args.format}"
    if args.best:
        _export_best(args, args.out or Path("decoders"), suffix)
        return
    out = args.out or Path(f"decoder{suffix}")
    decoder = load_decoder(args.source, args.allow)
    error = export(decoder, out, args.format, args.force, streaming=args.streaming)
    targets = zip(decoder.targets, decoder.units, strict=True)
    print(f"Wrote {out}, trained on simulated data" if decoder.simulated else f"Wrote {out}")
    scale = "on the scale of training" if decoder.parts.has_features else "in volts"
    print(f"  in:  {len(decoder.channels)} channels at {decoder.sfreq:g} Hz, {scale}")
    print(f"  out: {', '.join(f'{name} ({unit})' if unit else name for name, unit in targets)}")
    if decoder.classifier:
        print(f"  It gives one row for each epoch (trial) of {decoder.epoch_samples} samples.")
    else:
        print(
            f"  It gives {decoder.output_sfreq:g} rows a second, each an estimate of the targets."
        )
        print(f"  A row waits for {decoder.lookahead_s:g} s of later EEG (its look-ahead).")
    if decoder.for_device:
        _print_limits(decoder)
    differs = f"differs by at most {error:.0e} of its size" if error else "is exactly the same"
    print(f"  Loaded again and compared with the trained decoder, its output {differs}.")


def _export_best(args: argparse.Namespace, folder: Path, suffix: str) -> None:
    if folder.is_file() or (folder.suffix in (".pt", ".pt2", ".onnx") and not folder.is_dir()):
        raise PremovError(f"--best writes a file for each subject. Give a folder, not {folder}.")
    winners, remarks = find_winners(args.source)
    files = {folder / f"{winner.name}{suffix}": winner for winner in winners}
    for file in files:
        refuse_to_overwrite(file, args.force)
    for line in remarks:
        print(terminal_text(line))
    with _each_message_once():
        for file, winner in files.items():
            decoder = load_decoder(winner.checkpoint, args.allow)
            export(decoder, file, args.format, args.force, streaming=args.streaming)
            data = ", trained on simulated data" if decoder.simulated else ""
            print(terminal_text(f"Wrote {file}{data}, from {winner.origin}"))
    if others := sorted(file.name for file in folder.glob(f"*{suffix}") if file not in files):
        print(f"! {folder} also holds {listing(others, 4)}, which this command did not write.")


@contextmanager
def _each_message_once() -> Iterator[None]:
    log, counts = logging.getLogger("premov"), Counter[str]()

    def is_new(record: logging.LogRecord) -> bool:
        counts[record.getMessage()] += 1
        return counts[record.getMessage()] == 1

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)


def _print_limits(decoder: Decoder) -> None:
    limits = decoder.targets, decoder.units, decoder.low, decoder.high, decoder.max_speed
    for name, unit, low, high, speed in zip(*limits, strict=True):
        unit = unit or "units"
        print(f"  {name} stays from {low:.4g} to {high:.4g} {unit}, at up to {speed:.4g} {unit}/s")


def predict_command(args: argparse.Namespace) -> None:
    refuse_to_overwrite(args.out, args.force)
    decoder = open_decoder(args.decoder, args.allow)
    recordings = read_recordings(
        args.recording, sfreq=args.sfreq, eeg_unit=args.eeg_unit, stream=args.stream
    )
    recordings = [renamed(decoder, recording, args.channels) for recording in recordings]
    table = predict(decoder, recordings)
    write_table(args.out, table)
    checks = policy_of(decoder).checks
    notes = list(dict.fromkeys(note.reason for r in recordings for note in r.coded_notes(checks)))
    if not math.isclose(recordings[0].sfreq, decoder.sfreq, rel_tol=2e-4):
        notes.append(f"resampled from {recordings[0].sfreq:g} Hz to {decoder.sfreq:g} Hz")
    if n_lost := int(table.iloc[:, 2].isna().sum()):
        notes.append(f"{n_lost} rows are empty, because the recording is not EEG there")
    if is_for_device(decoder) and (n_held := int((~table["valid"]).sum())):
        reason = why_not_valid(decoder, recordings[0]) or "the EEG is unlike that of training"
        notes.append(f"{n_held} rows are not valid, because {reason}")
    for note in notes:
        print(f"{args.recording.name}: {with_flags(note)}", file=sys.stderr)
    origin = ", by a decoder trained on simulated data" if decoder.simulated else ""
    print(f"Wrote {len(table)} rows to {args.out}{origin}")


def stream_command(args: argparse.Namespace) -> None:
    torch.set_num_threads(1)  # a chunk is too small to share, and threads add jitter
    decoder = open_decoder(args.decoder, args.allow)
    replay = read_recordings(args.replay) if args.replay else ()
    options = {
        key: getattr(args, key) for key in ("source", "unit", "name", "max_delay_ms", "channels")
    }
    stream(decoder, replay=replay, **options)
