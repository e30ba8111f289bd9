"""``premov predict``."""

import argparse
import math
import sys

from premov.cli.help_texts import with_flags
from premov.datasets.single_file import read_recordings
from premov.deploy.predict import is_for_device, open_decoder, predict, why_not_valid
from premov.deploy.source_channels import renamed
from premov.storage.files import refuse_to_overwrite, write_table


def run(args: argparse.Namespace) -> None:
    refuse_to_overwrite(args.out, args.force)
    decoder = open_decoder(args.decoder, args.allow)
    recordings = read_recordings(
        args.recording, sfreq=args.sfreq, eeg_unit=args.eeg_unit, stream=args.stream
    )
    recordings = [renamed(decoder, recording, args.channels) for recording in recordings]
    table = predict(decoder, recordings)
    write_table(args.out, table)
    notes = list(dict.fromkeys(note for recording in recordings for note in recording.notes))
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
