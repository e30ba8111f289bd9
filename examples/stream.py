"""Stream a second of EEG through an exported decoder, with torch alone: python stream.py FILE"""

import sys
import time
import warnings

import torch

warnings.filterwarnings("ignore", ".*torch.jit.load")  # deprecated, and in torch up to 2.15
decoder = torch.jit.load(sys.argv[1])
# Noise in place of an amplifier: raw volts [channels, samples], in chunks of 10 ms.
eeg = 1e-5 * torch.randn(len(decoder.channels), round(decoder.sfreq))
start = time.perf_counter()
rows = torch.cat([decoder.step(chunk) for chunk in eeg.tensor_split(100, 1)])
seconds = time.perf_counter() - start

last = zip(decoder.targets, rows[-1].tolist(), decoder.units, strict=True)
print(
    f"Streamed 1 s of noise as EEG in {seconds:.2f} s: {len(rows)} estimates, ending with "
    + ", ".join(f"{target} = {value:.1f} {unit}" for target, value, unit in last)
)
