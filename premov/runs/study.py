"""An Optuna study that several workers share, and that survives the death of any of them."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import optuna
from filelock import FileLock, Timeout
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.storages.journal import JournalFileBackend, JournalStorage
from optuna.trial import FrozenTrial, TrialState

from premov.errors import PremovError
from premov.preprocessing.cache import fingerprint

_SEARCHABLE = ("model.", "trainer.", "window.")  # the others would change the validation data


class Space:
    """Nested like the settings. A leaf is ``{choices: [...]}`` or ``{low, high, log}``."""

    def __init__(self, nested: Mapping[str, Any]) -> None:
        self.leaves = dict(_leaves(nested, ""))
        self.distributions = {key: _distribution(key, leaf) for key, leaf in self.leaves.items()}

    def changes(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """A trial's parameters as settings. Optuna holds each choice as text, since lists occur."""
        return {
            key: {str(choice): choice for choice in leaf["choices"]}[params[key]]
            if "choices" in leaf
            else params[key]
            for key, leaf in self.leaves.items()
        }


class SharedStudy:
    """A worker holds a lock on the trial that it runs. A trial with no holder is run again."""

    def __init__(self, journal: Path, name: str, space: Space, seed: int, prune: bool) -> None:
        self.locks, self.space, self.seed = journal.parent / ".locks", space, seed
        self.guard = FileLock(self.locks / "study.lock")
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        pruner = (
            optuna.pruners.MedianPruner(n_warmup_steps=2) if prune else optuna.pruners.NopPruner()
        )
        with self.guard:
            self.study = optuna.create_study(
                storage=JournalStorage(JournalFileBackend(str(journal), _WriteLock(journal))),
                study_name=name,
                direction="maximize",
                pruner=pruner,
                load_if_exists=True,
            )

    def work(self, objective: Callable[[optuna.Trial], float], n_trials: int, wait: bool) -> None:
        """Run trials until ``n_trials`` are taken or, with ``wait``, until they have all ended."""
        while True:
            with self.guard:
                running = [t for t in self._trials(TrialState.RUNNING) if self._is_alive(t)]
                ended = self._trials(TrialState.COMPLETE, TrialState.PRUNED)
                trial = None
                if len(ended) + len(running) < n_trials:
                    seed = (self.seed * 100_003 + len(ended) + len(running)) % 2**32
                    self.study.sampler = optuna.samplers.TPESampler(seed=seed)
                    trial = self.study.ask(self.space.distributions)
                    held = self._lock(trial.number)
                    held.acquire()
            if trial is None:
                if not (wait and running):
                    return
                with self._lock(running[0].number):
                    continue
            try:
                self.study.tell(trial, objective(trial))
            except optuna.TrialPruned:
                self.study.tell(trial, state=TrialState.PRUNED)
            finally:
                held.release()

    def _trials(self, *states: TrialState) -> list[FrozenTrial]:
        return self.study.get_trials(deepcopy=False, states=states)

    def _lock(self, number: int) -> FileLock:
        return FileLock(self.locks / f"{fingerprint(self.study.study_name, number)}.lock")

    def _is_alive(self, trial: FrozenTrial) -> bool:
        try:
            with self._lock(trial.number).acquire(timeout=0):
                if trial.number in [t.number for t in self._trials(TrialState.RUNNING)]:
                    self.study.tell(trial.number, state=TrialState.FAIL)
                    self.study.enqueue_trial(trial.params)
                return False
        except Timeout:
            return True


class _WriteLock(optuna.storages.journal._file.BaseJournalFileLock):
    """Unlike Optuna's own, it is freed when its holder dies. It also drops a half-written line."""

    def __init__(self, journal: Path) -> None:
        self.journal, self.lock = journal, FileLock(journal.parent / ".locks" / "write.lock")

    def acquire(self) -> bool:
        self.lock.acquire()
        with self.journal.open("rb+") as file:
            if file.seek(0, 2) and file.seek(-1, 2) >= 0 and file.read() != b"\n":
                file.truncate(self.journal.read_bytes().rfind(b"\n") + 1)
        return True

    def release(self) -> None:
        self.lock.release()


def _leaves(node: Any, key: str) -> Iterator[tuple[str, Mapping[str, Any]]]:
    if isinstance(node, Mapping) and not node.keys() & {"choices", "low", "high"}:
        for name, child in node.items():
            if child is not None:
                yield from _leaves(child, f"{key}.{name}".lstrip("."))
    elif key.startswith(_SEARCHABLE):
        yield key, node
    else:
        raise PremovError(f"search.{key} cannot be tuned. Sweep it with premov train -m instead.")


def _distribution(key: str, leaf: Mapping[str, Any]) -> BaseDistribution:
    try:
        if "choices" in leaf:
            return CategoricalDistribution([str(choice) for choice in leaf["choices"]])
        whole = type(leaf["low"]) is type(leaf["high"]) is int
        return IntDistribution(**leaf) if whole else FloatDistribution(**leaf)
    except (KeyError, TypeError, ValueError) as error:
        raise PremovError(
            f"search.{key} is {leaf}. Give it choices: [...], or low, high and optionally log."
        ) from error
