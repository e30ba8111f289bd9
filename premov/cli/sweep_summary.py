"""The end of a sweep: what was done to the data, the comparison, and the jobs to repeat."""

import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

import premov
from premov.cli.outcomes import Outcome
from premov.errors import PremovError
from premov.notes import listing
from premov.reporting.data_changes import DataChange, examples, read_changes
from premov.reporting.text_tables import terminal_text
from premov.shell import override, quoted
from premov.storage.files import write_text
from premov.storage.run_folder import RunFolder, find_runs

SWEEPS_OWN = ".renewed-by-the-sweep"
"""The file that marks a comparison's folder as the sweep's, and not a user's."""
_MAX_DATA_LINES = 8


def print_finished(outcomes: Sequence[Outcome]) -> None:
    """Print what the finished jobs changed in the data, once however many of them did."""
    if not (finished := _finished_runs(outcomes)):
        return
    changes: list[DataChange] = []
    for run in finished:
        with suppress(PremovError):  # premov compare names a damaged folder
            changes += read_changes([run])
    lines = examples(dict.fromkeys(changes))
    if (n_more := len(lines) - _MAX_DATA_LINES) > 1:
        lines[_MAX_DATA_LINES:] = [f"premov compare lists {n_more} more findings in the data."]
    for line in lines:
        print(f"! {terminal_text(line)}")
    print(f"{len(finished)} of {len(outcomes)} jobs finished.")


def compare_jobs(outcomes: Sequence[Outcome], sweep_dir: Path, report: bool) -> None:
    """Print what ``premov compare`` says of the sweep's folder. A failure is only a warning."""
    runs = _finished_runs(outcomes)
    paths = [run.path for run in runs]  # hydra.sweep.dir may differ from job to job
    if all(path.resolve().is_relative_to(sweep_dir.resolve()) for path in paths):
        paths = [sweep_dir]
    command = " ".join(["premov compare", *map(quoted, paths)])
    try:
        if not any(run.has_scores for run in runs):
            return
        from premov.reporting.terminal import print_comparison, print_run

        if len(paths) == 1 and len(found := find_runs(paths[0])) == 1:
            print_run(found[0])
            return
        comparison = premov.compare(paths)
        print_comparison(comparison)
        folder = _comparison_folder(sweep_dir)
        if report or (folder / SWEEPS_OWN).exists():  # or an earlier report would be out of date
            from premov.reporting.comparison_report import write_comparison

            write_text(folder / SWEEPS_OWN, "")
            write_comparison(comparison, folder)
            print(f"Report: {folder / 'report.html'}")
        print(f"For {'' if report else 'a report, '}another --baseline or --metric: {command}")
    except BrokenPipeError:
        raise
    except Exception as error:
        cause = error if isinstance(error, PremovError) else f"{type(error).__name__}: {error}"
        print(
            f"The finished jobs are safe in {sweep_dir}, but their comparison failed: {cause}\n"
            f"To try again: {command}",
            file=sys.stderr,
        )


def _comparison_folder(sweep_dir: Path) -> Path:
    """Return the first ``comparison`` folder that holds nothing of the user's."""
    folders = (sweep_dir / f"comparison{f'_{n}' if n > 1 else ''}" for n in count(1))
    return next(
        folder
        for folder in folders
        if not (folder.is_file() or any(folder.glob("[!.]*"))) or (folder / SWEEPS_OWN).exists()
    )


def require_finished(outcomes: Sequence[Outcome], sweep_dir: Path) -> None:
    """List the jobs that failed or were stopped, and say how to repeat them."""
    if not outcomes:
        raise PremovError("The sweep has no jobs. Give each key at least one value.")
    labels_by_cause: dict[tuple[str, str], list[str]] = {}
    for outcome in outcomes:
        if outcome.state != "finished":
            labels_by_cause.setdefault((outcome.state, outcome.cause), []).append(outcome.label)
    for (state, cause), labels in labels_by_cause.items():
        print(f"{state.capitalize()}: {listing(labels, 2)}: {cause}", file=sys.stderr)

    counts = Counter(outcome.state for outcome in outcomes)
    again = f"the sweep again with {override('hydra.sweep.dir', sweep_dir.as_posix())}"
    if counts["failed"]:
        stopped = f", and {counts['stopped']} stopped early" if counts["stopped"] else ""
        raise PremovError(
            f"{counts['failed']} of the jobs failed{stopped}. Fix the cause, and run {again}. "
            f"Only {'these' if stopped else 'the failed'} jobs are repeated."
        )
    if n_left := len(outcomes) - counts["finished"]:
        raise PremovError(f"{n_left} of the jobs stopped early. To resume, run {again}.")


def _finished_runs(outcomes: Sequence[Outcome]) -> list[RunFolder]:
    return [RunFolder(Path(job.folder)) for job in outcomes if job.state == "finished"]
