"""Runs with the default threads while another process computes, against one thread alone."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import ridge
from commands import train
from real_person import keys


@contextmanager
def another_process() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def compare(folder: Path, work: str, *words: str) -> str:
    idle_s = train(folder, *words).seconds
    with another_process():
        busy_s = train(folder, *words, one_thread=False).seconds
    return f"{work} beside a busy core: {busy_s:.1f} s; idle: {idle_s:.1f} s; {busy_s / idle_s:.2f}"


def run(folder: Path) -> Iterator[str]:
    for model in ("mlr", "premovnet_cnn_lstm"):
        yield compare(folder, model, "data.subjects=1", f"model={model}")
    yield compare(folder, "ridge on real EEG", *keys(*ridge.WORDS))
