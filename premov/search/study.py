"""An Optuna study that several workers share, and that survives a killed worker."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import optuna
from optuna.samplers import BruteForceSampler, GridSampler
from optuna.storages import InMemoryStorage
from optuna.trial import FrozenTrial, TrialState

from premov.config.search_space import Space
from premov.config.tuning import Tuning
from premov.search.study_storage import StudyStorage
from premov.storage.hashes import fingerprint
from premov.storage.locks import is_locked, locked, outwait_dead_holder

_COUNTED_STATES = (TrialState.RUNNING, TrialState.COMPLETE, TrialState.PRUNED)


class RunningTrial:
    """A trial, and its ``twin`` in a copy of the study without the trials that were killed.

    The pruner judges the twin. Hyperband, for one, picks a bracket by a trial's number, which a
    kill would shift. ``position`` is that number in the copy.
    """

    def __init__(self, trial: optuna.Trial, twin: optuna.Trial) -> None:
        self.trial, self.twin, self.steps = trial, twin, set[int]()
        self.number, self.position, self.params = trial.number, twin.number, trial.params
        self.set_user_attr = trial.set_user_attr

    def report(self, value: float, step: int, may_prune: bool = True) -> None:
        """Store a step's value, and raise ``TrialPruned`` if the trial should end."""
        if step not in self.steps:  # as before an interruption, or by an earlier ensemble member
            self.trial.report(value, step)
            self.judge(value, step, may_prune)

    def judge(self, value: float, step: int, may_prune: bool) -> None:
        self.steps.add(step)
        self.twin.report(value, step)
        if may_prune and self.twin.should_prune():
            raise optuna.TrialPruned


class SharedStudy:
    """A study whose workers each lock the trial that they run. An unlocked trial is run again.

    Optuna detects dead workers by a heartbeat, but only in an SQL database: a cluster's user seldom
    has a server, and SQLite is unsafe on a network drive.
    """

    def __init__(
        self,
        storage: StudyStorage,
        name: str,
        space: Space,
        tuning: Tuning,
        config: Mapping[str, Any],
        n_subjects: int = 1,
    ) -> None:
        self.locks, self.name, self.space, self.tuning = storage.locks, name, space, tuning
        self.seed, self.n_subjects = config["seed"], n_subjects
        self.pruner, self.n_trials = tuning.make_pruner(n_subjects), tuning.n_trials
        if isinstance(tuning.make_sampler(space, self.seed, 0), GridSampler | BruteForceSampler):
            self.n_trials = min(self.n_trials, math.prod(map(len, space.grid().values())))
        with locked(self.locks / "study.lock"):
            self.study = optuna.create_study(
                storage=storage.backend,
                study_name=storage.prefix + name,
                direction=tuning.direction,
                load_if_exists=True,
            )
            self.study.set_user_attr("config", config)

    def work(self, objective: Callable[[RunningTrial], float], wait: bool) -> None:
        """Run trials until the budget is spent and, with ``wait``, until all have ended.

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
                    if len(started) < self.n_trials and self._has_time(started):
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

    def best_trial(self) -> FrozenTrial:
        """Return the first of the best trials. A database would return any of them."""
        best = min if self.tuning.direction == "minimize" else max
        return best(self._trials(TrialState.COMPLETE), key=lambda trial: trial.values[0])

    def _has_time(self, started: Sequence[FrozenTrial]) -> bool:
        """Count the time in which any trial ran, so that a resume does not renew the budget."""
        if not self.tuning.timeout_min:
            return True
        now, spent_s, counted_to = datetime.now(), 0.0, datetime.min
        spans = sorted((t.datetime_start or now, t.datetime_complete or now) for t in started)
        for start, stop in spans:
            spent_s += max((stop - max(start, counted_to)).total_seconds(), 0)
            counted_to = max(counted_to, stop)
        return spent_s < 60 * self.tuning.timeout_min

    def _ask(self, n_taken: int) -> optuna.Trial:
        if not self._trials(TrialState.WAITING):
            self._enqueue(self._sample(n_taken))
        return self.study.ask(self.space.distributions)

    def _sample(self, n_taken: int) -> FrozenTrial:
        """Sample the next trial's parameters from an in-memory copy of the study.

        The journal would get one line per parameter, and a kill could leave only some of them. What
        a sampler keeps in its study, such as the counter of a QMC sequence, goes with the trial.
        """
        storage, sampler = (
            InMemoryStorage(),
            self.tuning.make_sampler(self.space, self.seed, n_taken),
        )
        copy = optuna.create_study(
            storage=storage, direction=self.tuning.direction, sampler=sampler
        )
        copy_id = storage.get_study_id_from_name(copy.study_name)
        for trial in self._trials(*_COUNTED_STATES):
            copy.add_trial(trial)
            for key, value in trial.user_attrs.get("sampler", {}).items():
                storage.set_study_system_attr(copy_id, key, value)
        trial_in_copy = copy.ask(self.space.distributions)
        if state := storage.get_study_system_attrs(copy_id):
            trial_in_copy.set_user_attr("sampler", state)
        return copy.get_trials(deepcopy=False)[-1]

    def _enqueue(self, template: FrozenTrial, **user_attrs: int) -> None:
        """Add a waiting trial with the parameters of ``template``, as one line of the journal.

        It inherits the intermediate values, since a resumed fit does not report those epochs again.
        """
        inherited = {key: value for key, value in template.user_attrs.items() if key == "sampler"}
        self.study.add_trial(
            optuna.create_trial(
                state=TrialState.WAITING,
                params=template.params,
                distributions=template.distributions,
                intermediate_values=template.intermediate_values if self.n_subjects == 1 else {},
                system_attrs=template.system_attrs,
                user_attrs=inherited | user_attrs,
            )
        )

    def _run(self, trial: optuna.Trial, objective: Callable[[RunningTrial], float]) -> None:
        running = RunningTrial(trial, self._twin(trial))
        inherited = self.study.get_trials(deepcopy=False)[trial.number].intermediate_values
        value, state = None, TrialState.PRUNED
        with suppress(optuna.TrialPruned):
            for step in sorted(inherited):  # a repeated trial may be due for pruning
                running.judge(inherited[step], step, may_prune=True)
            value, state = objective(running), TrialState.COMPLETE
        if rungs := running.twin.study.get_trials(deepcopy=False)[-1].system_attrs:
            trial.set_user_attr("pruner", rungs)
        self.study.tell(trial, value, state)

    def _twin(self, trial: optuna.Trial) -> optuna.Trial:
        """Start a trial in a copy of the study, in which the pruner finds what it stored before."""
        copy = optuna.create_study(
            study_name=self.name,
            direction=self.tuning.direction,
            pruner=self.tuning.make_pruner(self.n_subjects),
        )
        for other in self.study.get_trials(states=_COUNTED_STATES):
            if other.number != trial.number:
                other.system_attrs = other.user_attrs.get("pruner", {})
                copy.add_trial(other)
        return copy.ask()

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
        return self.locks / f"{fingerprint(self.name, number)}.lock"
