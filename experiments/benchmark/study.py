"""The paper's grid on one simulated person, with audits and reports, against a plain script."""

from collections.abc import Iterator
from pathlib import Path

from commands import python, train
from person import files, ratio


def run(folder: Path) -> Iterator[str]:
    root = files(folder)
    own = train(folder, "-m", "experiment=premovnet", "data=way_eeg_gal", f"data.root='{root}'")
    scores = ", ".join(f"{model} {r:.3f}" for model, r in own.test_r().items())
    yield f"premov's grid: {own.seconds:.0f} s and {own.peak_gb:.2f} GB; test r of {scores}"
    peer = python(folder, str(Path(__file__).with_name("peer_study.py")), str(root))
    yield f"The script's: {peer.seconds:.0f} s and {peer.peak_gb:.2f} GB; test r of {peer.printed}"
    yield ratio("The paper's grid", "MNE and Lightning", peer.seconds, own.seconds)
