"""An exported decoder's step on 10 ms chunks of 32 channels at 500 Hz: TorchScript and pt2."""

import json
import logging
import time
import warnings
from collections.abc import Callable, Iterator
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


def step_ms(step: Callable, chunks: tuple[torch.Tensor, ...], count: int) -> np.ndarray:
    seconds = np.zeros(count)
    for i in range(count):
        start = time.perf_counter()
        step(chunks[i % len(chunks)])
        seconds[i] = time.perf_counter() - start
    return 1000 * seconds


def pt2_step(file: Path) -> Callable:
    """Open a streaming pt2 file, and carry its state from each chunk to the next."""
    files = {"premov.json": ""}
    module = torch.export.load(file, extra_files=files).module()
    state = torch.zeros(json.loads(files["premov.json"])["state_size"], dtype=torch.float64)

    @torch.inference_mode()
    def step(chunk: torch.Tensor) -> None:
        nonlocal state
        *_, state = module(chunk, state)

    return step


def run(folder: Path) -> Iterator[str]:
    warnings.simplefilter("ignore")
    logging.getLogger("premov").setLevel(logging.ERROR)
    dataset = premov.open_dataset("simulated", n_subjects=1, n_runs=1, n_trials=12)
    chunks = torch.tensor(dataset.load("S1")[0].raw.get_data()).float().split(5, 1)[:-1]
    recipes = {name: {"model": name, "preprocess": "causal"} for name in MODELS}
    for name, presets in ({"experiment=device": {"experiment": "device"}} | recipes).items():
        settings = premov.configure(**presets).replace(QUICK)
        out = premov.train(dataset, settings, folder / f"live_{name}").path
        trained = premov.load_decoder(out)
        premov.export(trained, out / "decoder.pt")
        premov.export(trained, out / "step.pt2", format="pt2", streaming=True)
        decoder = torch.jit.load(out / "decoder.pt")
        scripted, exported = (
            np.percentile(step_ms(step, chunks, 3100)[100:], [50, 99])
            for step in (decoder.step, pt2_step(out / "step.pt2"))
        )
        yield (
            f"{name}: median and 99th percentile, TorchScript {scripted[0]:.2f} and "
            f"{scripted[1]:.2f} ms, pt2 {exported[0]:.2f} and {exported[1]:.2f} ms "
            f"(ratio {scripted[0] / exported[0]:.2f})"
        )
        if name == "causal_net":
            sizes = []
            for _ in range(10):
                step_ms(decoder.step, chunks, 6000)
                sizes.append(psutil.Process().memory_info().rss / 1e6)
            yield f"{name}: {sizes[0]:.1f} MB after 1 min of signal, {sizes[-1]:.1f} after 10"
