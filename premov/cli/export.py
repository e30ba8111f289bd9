"""``premov export``."""

import argparse
from pathlib import Path

from premov.deploy.checkpoint import load_decoder
from premov.deploy.export import export


def run(args: argparse.Namespace) -> None:
    out = args.out or Path("decoder.pt2" if args.format == "pt2" else "decoder.pt")
    decoder = load_decoder(args.source, args.allow)
    error = export(decoder, out, args.format, args.force)
    targets = zip(decoder.targets, decoder.units, strict=True)
    print(f"Wrote {out}, trained on simulated data" if decoder.simulated else f"Wrote {out}")
    print(f"  in:  {len(decoder.channels)} channels at {decoder.sfreq:g} Hz, in volts")
    print(f"  out: {', '.join(f'{name} ({unit})' if unit else name for name, unit in targets)}")
    if decoder.classifier:
        print(f"  one row for each epoch of {decoder.epoch_samples} samples")
    else:
        print(f"  {decoder.output_sfreq:g} rows a second, {decoder.lookahead_s:g} s of look-ahead")
    print(f"  Reloaded, it differs from the trained decoder by {error:.0e} of its output.")
