"""``premov stream``."""

import argparse

import torch

from premov.datasets.single_file import read_recordings
from premov.deploy.predict import open_decoder
from premov.deploy.stream import stream


def run(args: argparse.Namespace) -> None:
    torch.set_num_threads(1)  # a chunk is too small to share, and threads add jitter
    decoder = open_decoder(args.decoder, args.allow)
    replay = read_recordings(args.replay) if args.replay else ()
    options = {
        key: getattr(args, key) for key in ("source", "unit", "name", "max_delay_ms", "channels")
    }
    stream(decoder, replay=replay, **options)
