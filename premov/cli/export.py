"""``premov export``."""

import argparse
from pathlib import Path

from premov.deploy.checkpoint import load_decoder
from premov.deploy.decoder import Decoder
from premov.deploy.export import export


def run(args: argparse.Namespace) -> None:
    out = args.out or Path(
        "decoder.pt" if args.format == "torchscript" else f"decoder.{args.format}"
    )
    decoder = load_decoder(args.source, args.allow)
    error = export(decoder, out, args.format, args.force, streaming=args.streaming)
    targets = zip(decoder.targets, decoder.units, strict=True)
    print(f"Wrote {out}, trained on simulated data" if decoder.simulated else f"Wrote {out}")
    print(f"  in:  {len(decoder.channels)} channels at {decoder.sfreq:g} Hz, in volts")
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


def _print_limits(decoder: Decoder) -> None:
    limits = decoder.targets, decoder.units, decoder.low, decoder.high, decoder.max_speed
    for name, unit, low, high, speed in zip(*limits, strict=True):
        unit = unit or "units"
        print(f"  {name} stays from {low:.4g} to {high:.4g} {unit}, at up to {speed:.4g} {unit}/s")
