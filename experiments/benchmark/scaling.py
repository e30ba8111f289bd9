"""Time and memory at ten times one person's recording."""

from collections.abc import Iterator
from pathlib import Path

from commands import train


def run(folder: Path) -> Iterator[str]:
    for model in ("mlr", "premovnet_mlp"):
        words = [f"model={model}", "data.subjects=1", "data.n_trials=33", "cache=false"]
        (one_s, one_gb), (ten_s, ten_gb) = (
            train(folder, *words, f"data.n_runs={n}") for n in (9, 90)
        )
        yield (
            f"Ten times the data, {model}: {ten_s / one_s:.1f} x the time ({one_s:.0f} to "
            f"{ten_s:.0f} s), {ten_gb / one_gb:.1f} x the memory ({one_gb:.2f} to {ten_gb:.2f} GB)"
        )
