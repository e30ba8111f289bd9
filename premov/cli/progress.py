"""A sweep's progress, as the launching command sees it: live in a terminal, or a line a job."""

import sys
import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import (
    AbstractContextManager,
    ExitStack,
    contextmanager,
    nullcontext,
    redirect_stdout,
    suppress,
)
from pathlib import Path
from statistics import fmean
from typing import Any, TextIO, cast

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from premov.cli.job_folders import key_of
from premov.cli.outcomes import Outcome, read_outcomes, sign
from premov.evaluation.across_runs.run_settings import POOLED, defines_task
from premov.notes import listing
from premov.reporting.text_tables import terminal_text

_POLL_INTERVAL_S = 0.5
_MAX_LEADERS = 4

Words = tuple[str, ...]  # overrides


class Progress:
    """The outcomes so far, by job number. ``n_jobs`` is None if only the sweeper knows it."""

    def __init__(self, outcomes_dir: Path, n_jobs: int | None, live: bool) -> None:
        self.outcomes_dir, self.n_jobs, self.live = outcomes_dir, n_jobs, live
        self.outcomes: dict[int, Outcome] = {}
        self.first_seen: dict[int, float] = {}
        self.most_at_once = 1
        self.leaders: dict[Words, str] = {}

    @contextmanager
    def shown(self) -> Iterator[None]:
        """Follow the jobs from a thread, since the launcher keeps this one until they end."""
        console, is_over = Console(stderr=True), threading.Event()
        display = None
        if self.live and console.is_interactive:
            display = Live(
                console=console,
                auto_refresh=False,
                transient=True,
                redirect_stdout=sys.stdout.isatty(),
            )

        def refresh() -> None:
            for line in self.update(read_outcomes(self.outcomes_dir, self.outcomes), not display):
                if display:
                    console.print(Text(terminal_text(line)))
                else:
                    print(terminal_text(line), file=sys.stderr, flush=True)
            if display:
                display.update(self._panel(), refresh=True)

        def follow() -> None:
            while not is_over.wait(_POLL_INTERVAL_S):
                with suppress(OSError):  # a network drive may be out of reach for a moment
                    refresh()

        thread = threading.Thread(target=follow, daemon=True)
        with ExitStack() as stack:
            if display:
                stack.enter_context(display)
            stack.callback(refresh)
            thread.start()
            stack.callback(thread.join)
            stack.callback(is_over.set)
            yield

    def update(self, outcomes: dict[int, Outcome], with_standing: bool) -> list[str]:
        """Take in these outcomes, and return a line for each job that has ended."""
        lines = []
        for number, outcome in outcomes.items():
            self.outcomes[number] = outcome
            self.first_seen.setdefault(number, time.monotonic())
            if not outcome.has_ended:
                continue
            task = _task(outcome)
            if leader := _leader(job for job in self.outcomes.values() if _task(job) == task):
                self.leaders[task] = leader
            else:
                self.leaders.pop(task, None)
            standing = [self.time_left(), leader] if with_standing else []
            lines.append(" ".join(filter(None, [f"[{self._done()}]", _result(outcome), *standing])))
        self.most_at_once = max(self.most_at_once, len(self._running()))
        return lines

    def time_left(self) -> str:
        """Estimate from the jobs that were trained, and from how many run at once."""
        seconds = [job.seconds for job in self.outcomes.values() if job.seconds is not None]
        if not seconds or not self.n_jobs or not (n_left := self.n_jobs - self._n_ended()):
            return ""
        job_s, now = fmean(seconds), time.monotonic()
        spent_s = sum(min(now - self.first_seen[number], job_s) for number in self._running())
        return (
            f"About {_duration((n_left * job_s - spent_s) / min(self.most_at_once, n_left))} left."
        )

    def _n_ended(self) -> int:
        return sum(job.has_ended for job in self.outcomes.values())

    def _done(self) -> str:
        return f"{self._n_ended()}/{self.n_jobs or '?'}"

    def _running(self) -> list[int]:
        return [number for number, job in self.outcomes.items() if not job.has_ended]

    def _panel(self) -> Group:
        n_ended = self._n_ended()
        left = f", {self.n_jobs - n_ended} to go" if self.n_jobs else ""
        header = Table.grid(padding=(0, 1))
        header.add_row(
            ProgressBar(self.n_jobs, n_ended, width=24), f"{n_ended} done{left}. {self.time_left()}"
        )
        labels = [self.outcomes[number].label for number in self._running()]
        lines = [f"Running: {listing(labels, 3)}"] if labels else []
        lines += list(self.leaders.values())[-_MAX_LEADERS:]
        return Group(header, *(Text(terminal_text(line)) for line in lines))


class _NoTerminal:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def isatty(self) -> bool:
        return False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def hiding_terminal() -> AbstractContextManager[object]:
    """Keep a job from drawing progress bars. Changing its settings would change its config.yaml."""
    if not sys.stdout.isatty():
        return nullcontext()
    return redirect_stdout(cast(TextIO, _NoTerminal(sys.stdout)))


def _result(job: Outcome) -> str:
    if job.state != "finished":
        return f"{job.label} {job.state}."
    score = f": validation {job.metric} {job.score:.3f}" if job.scores else ""
    if job.seconds is None:
        return f"{job.label} has already finished{score}."
    return f"{job.label} finished in {_duration(job.seconds)}{score}."


def _setting(job: Outcome) -> Words:
    return tuple(
        word.lstrip("+")
        for word in job.swept
        if not any(f"{key_of(word)}.".startswith(f"{key}.") for key in POOLED)
    )


def _task(job: Outcome) -> Words:
    """Return the swept values that change what is scored. Each task has its own leader."""
    return tuple(word for word in _setting(job) if defines_task(key_of(word)))


def _leader(jobs: Iterable[Outcome]) -> str:
    """Name the setting with the best mean validation score, or return "" if none has a rival.

    Only settings that have finished the same subjects and targets are ranked. Of such groups, the
    one that has finished the most is taken.
    """
    replicates: dict[tuple[str, Words], dict[str, list[float]]] = defaultdict(dict)
    for job in jobs:
        for key, score in job.scores.items():
            replicates[job.metric, _setting(job)].setdefault(key, []).append(score)
    groups: dict[tuple[str, frozenset[str]], dict[Words, float]] = defaultdict(dict)
    for (metric, setting), scores in replicates.items():
        groups[metric, frozenset(scores)][setting] = fmean(map(fmean, scores.values()))
    if not (contests := [group for group, means in groups.items() if len(means) > 1]):
        return ""
    metric, keys = max(contests, key=lambda group: (len(group[1]), len(groups[group])))
    means = groups[metric, keys]
    best = max(means, key=lambda setting: sign(metric) * means[setting])
    return f"Leader of {len(means)}: {' '.join(best)} ({metric} {means[best]:.3f})."


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} h"
