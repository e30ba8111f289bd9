"""An exported decoder's step on 10 ms chunks of 32 channels at 500 Hz."""

import logging
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
import torch

import premov

MODELS = (
    *("mlr", "ridge", "long_ridge", "kalman", "fusion_net", "causal_net", "fbcsp", "premovnet_mlp"),
    "sequence_net",
    *("premovnet_cnn_lstm", "eegnet", "shallow_fbcsp_net", "deep4net", "eegtcnet", "eegconformer"),
)
QUICK = {
    "trainer.max_epochs": 1,
    "refit": False,
    "audit": False,
    "report": False,
    "checkpoint_dir": None,
}


def step_ms(decoder: premov.Decoder, chunks: tuple[torch.Tensor, ...], count: int) -> np.ndarray:
    seconds = np.zeros(count)
    for i in range(count):
        start = time.perf_counter()
        decoder.step(chunks[i % len(chunks)])
        seconds[i] = time.perf_counter() - start
    return 1000 * seconds


def run(folder: Path) -> Iterator[str]:
    warnings.simplefilter("ignore")
    logging.getLogger("premov").setLevel(logging.ERROR)
    dataset = premov.open_dataset("simulated", n_subjects=1, n_runs=1, n_trials=12)
    chunks = torch.tensor(dataset.load("S1")[0].raw.get_data()).float().split(5, 1)[:-1]
    recipes = {name: {"model": name, "preprocess": "causal"} for name in MODELS}
    for name, presets in ({"experiment=device": {"experiment": "device"}} | recipes).items():
        settings = premov.configure(**presets).replace(QUICK)
        out = premov.train(dataset, settings, folder / f"live_{name}").path
        premov.export(premov.load_decoder(out), out / "decoder.pt")
        decoder = torch.jit.load(out / "decoder.pt")
        median, p99 = np.percentile(step_ms(decoder, chunks, 3100)[100:], [50, 99])
        yield f"{name}: median {median:.2f} ms, 99th percentile {p99:.2f} ms ({p99 / 10:.0%})"
        if name == "causal_net":
            sizes = []
            for _ in range(10):
                step_ms(decoder, chunks, 6000)
                sizes.append(psutil.Process().memory_info().rss / 1e6)
            yield f"{name}: {sizes[0]:.1f} MB after 1 min of signal, {sizes[-1]:.1f} after 10"
