"""An Optuna study that several workers share, and that survives a killed worker."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import optuna
from optuna.storages.journal import JournalFileBackend, JournalFileOpenLock, JournalStorage
from optuna.trial import FrozenTrial, TrialState

from premov.config.search_space import Space
from premov.nesting import too_deep
from premov.storage.hashes import fingerprint
from premov.storage.locks import is_locked, locked, outwait_dead_holder

_COUNTED_STATES = (TrialState.RUNNING, TrialState.COMPLETE, TrialState.PRUNED)


class SharedStudy:
    """A study in a journal file. A worker locks the trial it runs, and an unlocked one is rerun.

    Optuna detects dead workers by a heartbeat, but only in an SQL database: a cluster's user seldom
    has a server, and SQLite is unsafe on a network drive.
    """

    def __init__(self, journal: Path, name: str, space: Space, seed: int, prune: bool) -> None:
        self.locks, self.space, self.seed = journal.parent / ".locks", space, seed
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
        """Run trials until ``n_trials`` have started or, with ``wait``, until all have ended.

        ``Study.optimize`` with a ``MaxTrialsCallback`` counts only after a trial, so each further
        worker, and each resume, could add one too many. Here one lock covers counting and asking.
        """
        # Let the locks of killed workers expire. Otherwise a study that resumes on another machine
        # would sample its next trials without the killed trial's result.
        for unfinished in self._trials(TrialState.RUNNING):
            outwait_dead_holder(self._trial_lock(unfinished.number))
        while True:
            with ExitStack() as while_running:
                with locked(self.locks / "study.lock"):
                    self._requeue_abandoned()
                    # Read once: a trial that ended between two readings would count twice.
                    started = self._trials(*_COUNTED_STATES)
                    running = [other for other in started if other.state == TrialState.RUNNING]
                    trial = None
                    if len(started) < n_trials:
                        trial = self._ask(n_taken=len(started))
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

    def best_changes(self) -> dict[str, Any]:
        """Return the best trial's parameters, as the argument of `Settings.replace`."""
        return self.space.changes(self.study.best_params)

    def _ask(self, n_taken: int) -> optuna.Trial:
        if not self._trials(TrialState.WAITING):
            self._enqueue(self._sample(n_taken))
        return self.study.ask(self.space.distributions)

    def _sample(self, n_taken: int) -> FrozenTrial:
        """Sample the next trial's parameters from an in-memory copy of the study.

        The journal would get one line per parameter, and a kill could leave only some of them.
        """
        # A sampler's state is not stored. With one seed for the study, every worker and every
        # resume would sample the first trials again.
        sampler = optuna.samplers.TPESampler(seed=(self.seed * 100_003 + n_taken) % 2**32)
        copy = optuna.create_study(direction="maximize", sampler=sampler)
        copy.add_trials(self.study.get_trials(deepcopy=False, states=_COUNTED_STATES))
        copy.ask(self.space.distributions)
        return copy.get_trials(deepcopy=False)[-1]

    def _enqueue(self, template: FrozenTrial, **user_attrs: int) -> None:
        """Add a waiting trial with the parameters of ``template``, as one line of the journal.

        It inherits the intermediate values, since a resumed fit does not report those epochs again.
        """
        self.study.add_trial(
            optuna.create_trial(
                state=TrialState.WAITING,
                params=template.params,
                distributions=template.distributions,
                intermediate_values=template.intermediate_values,
                user_attrs=user_attrs,
            )
        )

    def _run(self, trial: optuna.Trial, objective: Callable[[optuna.Trial], float]) -> None:
        try:
            self.study.tell(trial, objective(trial))
        except optuna.TrialPruned:
            self.study.tell(trial, state=TrialState.PRUNED)

    def _requeue_abandoned(self) -> None:
        """Enqueue a repeat of each running trial that no worker has locked, then mark it failed.

        In this order, a kill between the two steps loses no trial.
        """
        running = self._trials(TrialState.RUNNING)
        abandoned = [t.number for t in running if not is_locked(self._trial_lock(t.number))]
        repeated = [t.user_attrs.get("repeats") for t in self._trials(TrialState.WAITING)]
        for trial in self._trials(TrialState.RUNNING):  # read again: a trial may just have ended
            if trial.number in abandoned:
                # An older premov could be killed before it had stored all of a trial's values.
                if self.space.is_filled_by(trial.params) and trial.number not in repeated:
                    self._enqueue(trial, repeats=trial.number)
                self.study.tell(trial.number, state=TrialState.FAIL)

    def _wait_for(self, trial: FrozenTrial) -> None:
        with locked(self._trial_lock(trial.number)):
            pass  # it has ended, or its worker has died

    def _trials(self, *states: TrialState) -> list[FrozenTrial]:
        return self.study.get_trials(deepcopy=False, states=states)

    def _trial_lock(self, number: int) -> Path:
        return self.locks / f"{fingerprint(self.study.study_name, number)}.lock"


class _JournalLock(JournalFileOpenLock):
    """The lock for each write to the journal.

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
