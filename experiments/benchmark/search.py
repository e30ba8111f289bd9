"""One setting of PreMovNet-I for Ninapro's eight subjects, against plain Optuna and Lightning.

Both get the same space, trials of the recordings and short training, with no augmentation.
"""

import json
import time
from collections.abc import Iterator
from pathlib import Path

import optuna
from commands import python
from optuna.storages.journal import JournalFileBackend, JournalStorage
from peer_search import FINGERS, LAGS_MS, MAX_EPOCHS, RATES, WIDTHS
from real_person import root

import premov
from premov.runs.fitting import load_tasks


def write_spans(file: Path) -> None:
    """Give the peer premov's training and validation trials."""
    dataset = premov.open_dataset("files", root=root("ninapro"), targets=FINGERS, trials=["move"])
    settings = premov.configure(preprocess="features").replace({"split.shuffle": True})
    spans = {}
    for task in load_tasks(dataset, settings)[0]:
        trials, fold = task.signals.trials, task.folds[0]
        spans[task.subject] = {
            part: [[int(trials[i].start), int(trials[i].stop)] for i in indices]
            for part, indices in (("train", fold.train), ("val", fold.val))
        }
    file.write_text(json.dumps(spans), "utf-8")


def peer(folder: Path, seed: int) -> list[tuple[float, float]]:
    """Return each trial's seconds since the command began, and its validation r."""
    script, start = Path(__file__).with_name("peer_search.py"), time.time()
    done = python(folder, str(script), str(root("ninapro")), str(folder / "spans.json"), str(seed))
    rows = (map(float, line.split()) for line in done.printed.splitlines())
    return [(ended - start, r) for ended, r in rows]


def ours(folder: Path, seed: int) -> list[tuple[float, float]]:
    hidden = [[width, width, width, 16] for width in WIDTHS]
    keys = [
        *("data=files", f"data.root='{root('ninapro')}'", f"data.targets=[{','.join(FINGERS)}]"),
        *("data.trials=[move]", "preprocess=features", "split.shuffle=true", "model=premovnet_mlp"),
        *("trainer=fast", f"trainer.max_epochs={MAX_EPOCHS}", "trainer.use_model_recipe=false"),
        *("trainer.batch_size=128", "trainer.weight_decay=0", "preprocess.target_scaling=zscore"),
        *(f"search.trainer.lr.low={RATES[0]}", f"search.trainer.lr.high={RATES[1]}"),
        f"search.model.hidden.choices={hidden}",
        f"++search.window.lag_ms.choices={list(LAGS_MS)}",
        *("tune.scope=all", "tune.n_trials=20", f"seed={seed}", "audit=false", "report=false"),
    ]
    start = time.time()
    done = python(folder, "-m", "premov", "tune", *keys, "hydra.run.dir=search")
    storage = JournalStorage(JournalFileBackend(str(done.folder / "search/study.log")))
    trials = optuna.load_study(study_name=None, storage=storage).trials
    is_complete = optuna.trial.TrialState.COMPLETE
    return [
        (
            trial.datetime_complete.timestamp() - start,
            trial.value if trial.state == is_complete else -1,
        )
        for trial in trials
    ]


def run(folder: Path) -> Iterator[str]:
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    write_spans(folder / "spans.json")
    for seed in range(2):
        theirs, own = peer(folder, seed), ours(folder, seed)
        found_s, best = max(theirs, key=lambda trial: trial[1])
        peer_s, own_best = theirs[-1][0], max(r for _, r in own)
        reached_s = next((seconds for seconds, r in own if r >= best), None)
        reached = f"after {reached_s:.0f} s, {peer_s / reached_s:.1f} x" if reached_s else "never"
        yield (
            f"Search, seed {seed}. Optuna and Lightning: {peer_s:.0f} s, best r {best:.3f} after "
            f"{found_s:.0f} s. premov: {own[-1][0]:.0f} s, {peer_s / own[-1][0]:.1f} x, best r "
            f"{own_best:.3f}; reaches the script's best: {reached}"
        )
