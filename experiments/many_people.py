"""The figures of docs/benchmarks.md: python experiments/many_people.py DATA OUT [PART ...]

DATA holds PhysioNet's imagined fists, from premov fetch physionet. Sixty people are pretrained on,
and ten others are the new people, whose last run is the test. Finished runs in OUT are kept.

table    sequence_net with three seeds, beside EEGNet and fusion_net on the same input
people   r against the number of people pretrained on, as docs/pretraining.png
cautions the audit of the adapted decoder, beside one that reads all channels and bands
"""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from scipy.stats import wilcoxon

import premov

SIXTY = [*range(20, 40), *range(50, 88), 90, 91]
NEW = list(range(10, 20))
NINE = ["Fc3.", "Fcz.", "Fc4.", "C3..", "Cz..", "C4..", "Cp3.", "Cpz.", "Cp4."]
QUIET = {"report": False, "audit": False, "checkpoint_dir": None}
LAST_RUN = {"split.test_fraction": 0.333}
# EEGNet reads as long a past as sequence_net, and is given more time. An epoch is 7,000 windows.
EEGNET = {"window.lag_ms": 4500, "trainer.epoch_fraction": 0.005, "trainer.max_epochs": 20}
EEGNET |= {"trainer.batch_size": 64, "trainer.lr": 0.004, "trainer.patience": 20}
ADAPTING = {"eegnet": {"adapt.lr": 0.0005, "trainer.max_epochs": 2}}


def recipe(model: str, seed: int = 0) -> premov.Settings:
    """``experiment=imagery``, with any model."""
    keys: dict[str, Any] = QUIET | {"seed": seed}
    if model != "sequence_net":
        keys["model"] = premov.configure(model=model).model
    keys |= {"eegnet": EEGNET, "fusion_net": {"preprocess.align": "none"}}.get(model, {})
    return premov.configure(experiment="imagery").replace(keys)


def people(data: Path, numbers: list[int]) -> premov.Dataset:
    return premov.open_dataset("physionet", root=data, subjects=numbers)


def in_memory(dataset: premov.Dataset, change: Any) -> premov.InMemory:
    everyones = (one for subject in dataset.chosen_subjects() for one in dataset.load(subject))
    return premov.InMemory(recordings=tuple(map(change, everyones)))


def small_cap(recording: premov.Recording) -> premov.Recording:
    raw = recording.raw.copy().pick(NINE).resample(250, verbose="error")
    cues = premov.open_dataset("physionet").cues
    return premov.from_raw(raw, subject=recording.subject, run=recording.run, cues=cues)


def r(run: premov.RunFolder) -> pd.DataFrame:
    """A row for each person, and a column for each target."""
    test = run.table("results").query("split == 'test' and metric == 'r'")
    return test.pivot_table("value", "subject", "target")


def measure(
    data: Path, out: Path, model: str, seed: int, n_people: int = 60, rows: int = 4
) -> dict[str, pd.DataFrame]:
    """The first ``rows`` of the table, for one source."""
    out, new = out / f"{model}_{n_people}_{seed}", people(data, NEW)
    source = premov.train(people(data, SIXTY[:n_people]), recipe(model, seed), out / "source").path
    settings = premov.configure(data="physionet").replace(QUIET | LAST_RUN | {"seed": seed})
    unlabelled = in_memory(new, lambda one: replace(one, targets=None, trials=()))
    aligned = premov.adapt(source, unlabelled, out / "aligned", settings).path
    found = {"no labels": r(premov.evaluate(aligned, new, out / "no_labels", settings))}
    settings = settings.replace(ADAPTING.get(model, {}))
    for name, dataset, keys in [
        ("four minutes", new, {}),
        ("one minute", new, {"split.train_minutes": 1}),
        ("nine channels", in_memory(new, small_cap), {}),
    ][: rows - 1]:
        found[name] = r(premov.adapt(source, dataset, out / name, settings.replace(keys)))
    return found


def alone(data: Path, out: Path) -> dict[str, pd.DataFrame]:
    """fusion_net with no source, on the channels that each cap has."""
    new, settings = people(data, NEW), recipe("fusion_net").replace(LAST_RUN | {"pool": False})
    runs = {
        "four minutes": (new, {}),
        "one minute": (new, {"split.train_minutes": 1}),
        "nine channels": (in_memory(new, small_cap), {"preprocess.channels": NINE}),
    }
    return {
        name: r(premov.train(dataset, settings.replace(keys), out / "alone" / name))
        for name, (dataset, keys) in runs.items()
    }


def table(data: Path, out: Path) -> None:
    seeds = [measure(data, out, "sequence_net", seed) for seed in range(3)]
    rivals = {
        "EEGNet": measure(data, out, "eegnet", 0, rows=2),
        "pooled fusion_net": measure(data, out, "fusion_net", 0),
        "fusion_net alone": alone(data, out),
    }
    for row in seeds[0]:
        ours = pd.concat(own[row] for own in seeds).groupby("subject").mean()
        each = ", ".join(f"{own[row].mean(axis=None):.3f}" for own in seeds)
        print(f"{row}: {ours.mean(axis=None):.3f} ({each}); {ours.mean().round(3).to_dict()}")
        for name, theirs in rivals.items():
            if row in theirs:
                gains = (ours - theirs[row]).mean(axis=1)
                test = f"lower for {(gains > 0).sum()} of 10, p = {wilcoxon(gains).pvalue:.3f}"
                print(f"  {name}: {theirs[row].mean(axis=None):.3f}, {test}")


def curve(data: Path, out: Path) -> None:
    found = {n: measure(data, out, "sequence_net", 0, n, rows=2) for n in (5, 15, 30, 60)}
    figure, axes = plt.subplots(figsize=(5.8, 3.9), layout="constrained")
    for row, label in {"four minutes": "four minutes of labels", "no labels": "no labels"}.items():
        each = pd.DataFrame({n: own[row].mean(axis=1) for n, own in found.items()})
        axes.errorbar(each.columns, each.mean(), each.sem(), marker="o", capsize=3, label=label)
        print(row, each.mean().round(3).to_dict())
    rival = alone(data, out)["four minutes"].mean(axis=None)
    axes.axhline(rival, color="grey", linestyle="--", label="fusion_net alone, four minutes")
    axes.set(xlabel="People pretrained on", ylabel="Test r (mean ± SE of ten new people)")
    axes.set(xticks=list(found), title="Measured on PhysioNet's imagined fists")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, loc="outside lower center", ncols=2)
    figure.savefig(Path(__file__).parents[1] / "docs/pretraining.png", dpi=130)


def cautions(data: Path, out: Path) -> None:
    everything = {"preprocess.channels": None, "preprocess.band_hz": [None, None]}
    everything |= {"preprocess.highpass_hz": 0.1, "model.slow": True}
    wide = recipe("sequence_net").replace(everything)
    sources = {
        "imagery": "pretrained:imagery",
        "everything": premov.train(people(data, SIXTY), wide, out / "everything").path,
    }
    settings = premov.configure(data="physionet").replace(QUIET | LAST_RUN | {"audit": True})
    for name, source in sources.items():
        run = premov.adapt(source, people(data, NEW), out / f"audited_{name}", settings)
        audit = run.table("audit").fillna({"cautions": ""})
        counts = {"a verdict": audit[audit.verdict != "none"].subject.nunique()}
        for word in ("eyes", "muscle"):
            counts[word] = audit[audit.cautions.str.contains(word)].subject.nunique()
        means = audit[["r", "r_eyes_replaced", "r_eyes_kept"]].mean().round(2).to_dict()
        print(f"{name}: {means}; people with {counts}")


if __name__ == "__main__":
    data, out, *parts = sys.argv[1:]
    for part in parts or ("table", "people", "cautions"):
        {"table": table, "people": curve, "cautions": cautions}[part](Path(data), Path(out))
