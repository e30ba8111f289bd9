"""Pretraining on sixty people and adapting to one: as commands, beside a bare loop, and EEGNet."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from commands import python, train
from pytorch_lightning import Callback, Trainer
from real_person import root

import premov

sys.path.append(str(Path(__file__).parents[1]))
from many_people import SIXTY, people, recipe


class Trained(Exception):
    """Ends a run before its scoring, which takes EEGNet minutes."""


class Stopwatch(Callback):
    """The seconds of training steps alone, and the validation r that each epoch's end has seen."""

    def on_train_start(self, *_: object) -> None:
        Stopwatch.seconds, Stopwatch.n_steps, Stopwatch.curve = 0.0, 0, []

    def on_train_epoch_start(self, *_: object) -> None:
        self.last = time.perf_counter()

    def on_train_batch_end(self, *_: object) -> None:
        now = time.perf_counter()
        Stopwatch.seconds, self.last = Stopwatch.seconds + now - self.last, now
        Stopwatch.n_steps += 1

    def on_train_epoch_end(self, trainer: Trainer, _: object) -> None:
        Stopwatch.curve.append((Stopwatch.seconds, float(trainer.callback_metrics["val/r"])))

    def on_train_end(self, *_: object) -> None:
        raise Trained


def timed(dataset: premov.Dataset, model: str, folder: Path) -> np.ndarray:
    keys = {"refit": False, "trainer.callbacks": [{"_target_": Stopwatch}]}
    with suppress(Trained):
        premov.train(dataset, recipe(model).replace(keys), folder / f"timed_{model}")
    return np.array(Stopwatch.curve)


def bare_step_s(dataset: premov.Dataset) -> float:
    """The same network and batches, which here lie ready in memory and are not augmented."""
    data = premov.DataModule(dataset, recipe("sequence_net"))
    network = premov.build_model("sequence_net", data).train()
    optimizer, batches = torch.optim.AdamW(network.parameters()), list(data.train_dataloader())
    start = time.perf_counter()
    for x, y in batches:
        loss = (network(x) - y.nan_to_num()).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return (time.perf_counter() - start) / len(batches)


def run(folder: Path) -> Iterator[str]:
    logging.getLogger("premov").setLevel(logging.ERROR)
    where = f"data.root='{root('physionet')}'"
    for n in (6, 60):
        own = train(folder, "experiment=imagery", where, f"data.subjects={SIXTY[:n]}")
        yield f"Pretraining on {n} people: {own.seconds:.0f} s, {own.peak_gb:.2f} GB"
    words = "-m", "premov", "adapt", "pretrained:imagery", "data=physionet", where
    one, five = (python(folder, *words, f"data.subjects={s}") for s in (10, [*range(10, 15)]))
    further_s = (five.seconds - one.seconds) / 4
    yield f"Adapting one person: {one.seconds:.1f} s, and each further one {further_s:.1f} s"

    dataset = people(root("physionet"), SIXTY)
    ours = timed(dataset, "sequence_net", folder)
    step_ms, bare_ms = 1000 * Stopwatch.seconds / Stopwatch.n_steps, 1000 * bare_step_s(dataset)
    yield f"A step: {step_ms:.1f} ms; a bare loop: {bare_ms:.1f} ms; {step_ms / bare_ms:.2f} x"
    theirs = timed(dataset, "eegnet", folder)
    their_s, best = theirs[theirs[:, 1].argmax()]
    our_s = next((seconds for seconds, r in ours if r >= best), np.inf)
    yield (
        f"EEGNet's best validation r, {best:.3f}, takes it {their_s:.0f} s and sequence_net "
        f"{our_s:.0f} s; {their_s / our_s:.1f} x. sequence_net ends at {ours[-1, 1]:.3f}"
    )
