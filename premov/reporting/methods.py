"""A methods paragraph, generated from a run's settings and from what its fits noted."""

from collections.abc import Iterator, Mapping
from typing import Any

from premov.reporting.methods_facts import RunFacts, counted, series
from premov.reporting.methods_fitting import fitting
from premov.reporting.methods_scoring import scoring
from premov.reporting.methods_signals import signals
from premov.storage.run_folder import RunFolder

_DATASETS = {
    "iackd": "the Intention-Action Conflict EEG-Hand Kinematics Dataset (IACKD)",
    "physionet": "PhysioNet's EEG Motor Movement/Imagery Dataset",
    "way_eeg_gal": "WAY-EEG-GAL",
}


def methods_paragraph(run: RunFolder) -> str:
    facts = RunFacts.of(run)
    sources = list(dict.fromkeys(_sources(facts.config["data"])))
    pieces = series([counted(n, piece) for piece, n in facts.manifest.pieces.items()])
    sentences = [
        f"We analysed {'simulated ' if facts.manifest.simulated else ''}recordings of "
        f"{counted(len(facts.subjects), 'subject')} from {series(sources)}"
        f"{f', with {pieces} in all' if pieces else ''}.",
        *signals(facts, was_filtered=_DATASETS["iackd"] in sources),
        *fitting(facts),
        *scoring(facts),
    ]
    if versions := [f"{name} {version}" for name, version in facts.manifest.versions.items()]:
        sentences.append(f"Software: {', '.join(versions)}.")
    return " ".join(sentences)


def _sources(data: Mapping[str, Any]) -> Iterator[str]:
    name = data["name"]
    if "_target_" in data:
        yield f"data={name}"
    elif name == "several":
        yield from (words for source in data["sources"] for words in _sources(source))
    elif name == "simulated":
        keys = [f"{key} {data[key]}" for key in ("task", "strength", "seed") if key in data]
        yield f"premov's simulator ({', '.join(keys)})"
    elif name == "moabb":
        yield f"{data['dataset']} in MOABB"
    else:
        runs = f" (runs {', '.join(map(str, data['runs']))})" if name == "physionet" else ""
        yield _DATASETS.get(name, f"data={name}") + runs
