"""An Optuna study that several workers share, and that survives the death of any of them."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.storages.journal import JournalFileBackend, JournalFileOpenLock, JournalStorage
from optuna.trial import FrozenTrial, TrialState

from premov.errors import PremovError
from premov.nesting import too_deep
from premov.storage.hashes import fingerprint
from premov.storage.locks import is_locked, locked, outwait_dead_holder

# The others would change the validation data.
_SEARCHABLE = ("model.", "trainer.", "window.", "optimizer.", "scheduler.", "loss.", "augment.")
_TAKEN = (TrialState.RUNNING, TrialState.COMPLETE, TrialState.PRUNED)


class Space:
    """Nested like the settings. A leaf is ``{choices: [...]}`` or ``{low, high, log}``."""

    def __init__(self, nested: Mapping[str, Any]) -> None:
        self.leaves = dict(_leaves(nested, ""))
        self.distributions = {key: _distribution(key, leaf) for key, leaf in self.leaves.items()}

    def is_filled_by(self, params: Mapping[str, Any]) -> bool:
        return params.keys() == self.leaves.keys()

    def changes(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """A trial's parameters as settings. Optuna holds each choice as text, since lists occur."""
        return {
            key: {str(choice): choice for choice in leaf["choices"]}[params[key]]
            if "choices" in leaf
            else params[key]
            for key, leaf in self.leaves.items()
        }


class SharedStudy:
    """A worker holds a lock on the trial that it runs. A trial with no holder is run again.

    Optuna finds dead workers by a heartbeat, but only in an SQL database: a cluster's user seldom
    has a server, and SQLite is unsafe on a network drive.
    """

    def __init__(self, journal: Path, name: str, space: Space, seed: int, prune: bool) -> None:
        self.locks, self.space, self.seed = journal.parent / ".locks", space, seed
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        pruner = (
            optuna.pruners.MedianPruner(n_warmup_steps=2) if prune else optuna.pruners.NopPruner()
        )
        with locked(self.locks / "study.lock"):
            backend = JournalFileBackend(str(journal), _JournalLock(journal, self.locks))
            try:
                storage = JournalStorage(backend)
            except RecursionError:
                raise too_deep(journal) from None
            self.study = optuna.create_study(
                storage=storage,
                study_name=name,
                direction="maximize",
                pruner=pruner,
                load_if_exists=True,
            )

    def work(self, objective: Callable[[optuna.Trial], float], n_trials: int, wait: bool) -> None:
        """Run trials until ``n_trials`` are taken or, with ``wait``, until they have all ended.

        ``Study.optimize`` with a ``MaxTrialsCallback`` counts only after a trial, so each further
        worker, and each resume, could add one too many. Here counting and asking are one step.
        """
        # Or a study that resumes on another machine would draw without its killed trial's result.
        for one in self._trials(TrialState.RUNNING):
            outwait_dead_holder(self._trial_lock(one.number))
        while True:
            with ExitStack() as while_running:
                with locked(self.locks / "study.lock"):
                    self._requeue_abandoned()
                    # Read once: a trial that ended between two readings would count twice.
                    taken = self._trials(*_TAKEN)
                    running = [one for one in taken if one.state == TrialState.RUNNING]
                    trial = None
                    if len(taken) < n_trials:
                        trial = self._ask(n_taken=len(taken))
                        while_running.enter_context(locked(self._trial_lock(trial.number)))
                if trial is not None:
                    for other in running:  # the same settings train in the same scratch folder
                        if other.params == trial.params:
                            self._wait_for(other)
                    self._run(trial, objective)
                elif wait and running:
                    self._wait_for(running[0])
                else:
                    return

    def _ask(self, n_taken: int) -> optuna.Trial:
        if not self._trials(TrialState.WAITING):
            self._queue(self._draw(n_taken))
        return self.study.ask(self.space.distributions)

    def _draw(self, n_taken: int) -> FrozenTrial:
        """From a copy, as the journal would get a line for each value, which a kill can part."""
        # A sampler's state is not stored. With one seed for the study, every worker and every
        # resume would draw the first trials again.
        sampler = optuna.samplers.TPESampler(seed=(self.seed * 100_003 + n_taken) % 2**32)
        copy = optuna.create_study(direction="maximize", sampler=sampler)
        copy.add_trials(self.study.get_trials(deepcopy=False, states=_TAKEN))
        copy.ask(self.space.distributions)
        return copy.get_trials(deepcopy=False)[-1]

    def _queue(self, like: FrozenTrial, **user_attrs: int) -> None:
        """One line of the journal. It keeps the epochs so far, which a resumed fit leaves out."""
        self.study.add_trial(
            optuna.create_trial(
                state=TrialState.WAITING,
                params=like.params,
                distributions=like.distributions,
                intermediate_values=like.intermediate_values,
                user_attrs=user_attrs,
            )
        )

    def _run(self, trial: optuna.Trial, objective: Callable[[optuna.Trial], float]) -> None:
        try:
            self.study.tell(trial, objective(trial))
        except optuna.TrialPruned:
            self.study.tell(trial, state=TrialState.PRUNED)

    def _requeue_abandoned(self) -> None:
        """A running trial that no worker holds is queued again, and only then fails."""
        running = self._trials(TrialState.RUNNING)
        unheld = [t.number for t in running if not is_locked(self._trial_lock(t.number))]
        repeated = [t.user_attrs.get("repeats") for t in self._trials(TrialState.WAITING)]
        for trial in self._trials(TrialState.RUNNING):  # read again: one may just have ended
            if trial.number in unheld:
                # An older premov could be killed before it had stored all of a trial's values.
                if self.space.is_filled_by(trial.params) and trial.number not in repeated:
                    self._queue(trial, repeats=trial.number)
                self.study.tell(trial.number, state=TrialState.FAIL)

    def _wait_for(self, trial: FrozenTrial) -> None:
        with locked(self._trial_lock(trial.number)):
            pass  # it has ended, or its worker has died

    def _trials(self, *states: TrialState) -> list[FrozenTrial]:
        return self.study.get_trials(deepcopy=False, states=states)

    def _trial_lock(self, number: int) -> Path:
        return self.locks / f"{fingerprint(self.study.study_name, number)}.lock"


class _JournalLock(JournalFileOpenLock):
    """Held for each write to the journal.

    Optuna's own lock outlives a killed worker by 30 s. It also leaves that worker's half-written
    line, which the next write would join, making the journal unreadable.
    """

    def __init__(self, journal: Path, locks: Path) -> None:
        super().__init__(str(journal))
        self.journal, self.path, self.held = journal, locks / "write.lock", ExitStack()

    def acquire(self) -> bool:
        with ExitStack() as stack:
            stack.enter_context(locked(self.path))
            _drop_unfinished_line(self.journal)
            self.held = stack.pop_all()
        return True

    def release(self) -> None:
        self.held.close()


def _drop_unfinished_line(journal: Path) -> None:
    with journal.open("rb+") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
        if file.read() not in (b"", b"\n"):
            file.truncate(journal.read_bytes().rfind(b"\n") + 1)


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
        if not abs(leaf["high"] - leaf["low"]) < float("inf"):
            raise ValueError("its range is not finite")
        whole = type(leaf["low"]) is type(leaf["high"]) is int
        return IntDistribution(**leaf) if whole else FloatDistribution(**leaf)
    except (KeyError, TypeError, ValueError) as error:
        raise PremovError(
            f"search.{key} is {leaf}. Give it choices: [...], or low, high and optionally log."
        ) from error
