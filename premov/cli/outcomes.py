"""What each job of a sweep tells the launching command. It is a file, so any launcher will do."""

import json
import math
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Literal

from premov.storage.run_folder import RunFolder

OUT_OF_TIME = "It reached its time limit, which is hydra.launcher.timeout_min."
State = Literal["running", "elsewhere", "finished", "failed", "stopped"]


@dataclass(frozen=True)
class Outcome:
    """How a job stands. One that ``failed`` has a fault to fix; one that was ``stopped`` resumes.

    A job is ``elsewhere`` while another copy of the sweep runs it. ``swept`` lists the overrides
    that set it apart. ``seconds`` is how long it worked, and None if it had already finished.
    ``metric`` and ``scores`` are those of `validation_scores`.
    """

    folder: str
    state: State
    cause: str = ""
    swept: list[str] = field(default_factory=list)
    seconds: float | None = None
    metric: str = ""
    scores: dict[str, float] = field(default_factory=dict)

    @property
    def label(self) -> str:
        return " ".join(self.swept) or Path(self.folder).name

    @property
    def has_ended(self) -> bool:
        return self.state not in ("running", "elsewhere")

    @property
    def score(self) -> float:
        """The mean validation score. NaN, which Optuna takes for a failure, if there is none."""
        return fmean(self.scores.values()) if self.scores else math.nan

    @property
    def merit(self) -> float:
        """The `score`, negated if lower is better."""
        return sign(self.metric) * self.score

    def write(self, outcomes_dir: Path, job_number: int) -> None:
        """Hand this to the launching command, unless that has stopped waiting."""
        partial = outcomes_dir / f"{job_number}.partial"
        with suppress(FileNotFoundError):
            partial.write_text(json.dumps(asdict(self)), "utf-8")
            partial.replace(partial.with_suffix(".json"))


def sign(metric: str) -> int:
    return -1 if metric == "rmse" else 1


def read_outcomes(outcomes_dir: Path, known: dict[int, Outcome]) -> dict[int, Outcome]:
    """Read the outcomes by job number, except those that are ``known`` to have ended."""
    outcomes = {}
    for number in sorted(int(file.stem) for file in outcomes_dir.glob("*.json")):
        if not (number in known and known[number].has_ended):
            text = (outcomes_dir / f"{number}.json").read_text("utf-8")
            outcomes[number] = Outcome(**json.loads(text))
    return outcomes


def validation_scores(run: RunFolder) -> tuple[str, dict[str, float]]:
    """Return the metric, and its mean over the folds for each subject and target.

    A key also holds the SD of the measured values. So jobs whose targets were filtered differently
    share no key, and are not ranked against each other. Nor are searches that chose other gaps.
    """
    if not run.has_scores or "source" in run.config:  # a stored decoder is only tested
        return "", {}
    from premov.evaluation.best_trials import winners  # imports pandas

    default = "balanced_accuracy" if run.manifest.classes else "r"
    metric = run.config.get("tune", {}).get("metric") or default
    gaps = [best["window.gap_ms"] for best in winners(run).values() if "window.gap_ms" in best]
    task = "".join(f"/{gap}" for gap in gaps)
    results, measured = run.table("results"), run.table("predictions")
    rows = results[(results["split"] == "val") & (results["metric"] == metric)]
    scores = {}
    for (subject, target), folds in rows.dropna(subset="value").groupby(["subject", "target"]):
        is_continuous = f"{target}_pred" in measured
        sd = measured.loc[measured["subject"] == subject, target].std() if is_continuous else 0
        scores[f"{subject}/{target}/{sd:.3g}{task}"] = float(folds["value"].mean())
    return metric, scores
