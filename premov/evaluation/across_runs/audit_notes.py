"""What the audits of compared runs warn of, in plain sentences."""

from collections.abc import Iterable, Sequence

from premov.evaluation.across_runs.labels import family
from premov.evaluation.across_runs.run_scores import Score
from premov.notes import listing

_MEANINGS = {
    "eyes": "the score may come, wholly or in part, from eye movements and not from the brain",
    "muscle": "the score may come, wholly or in part, from muscles and not from the brain",
    "seen": "the decoder was scored on trials that it was trained on, so this is no test score",
    "future": "much of the score is lost when the filters read no future sample, so a live "
    "decoder would not reach it",
}
OLDER_AUDIT = (
    "could not tell condition from trial_specific, and gave no cautions, so its trial_specific "
    "may only mean that the decoder knows the kind of movement"
)


def all_cautions(cells: Iterable[str]) -> str:
    """Every word of these ``cautions`` cells, once, between spaces."""
    return " ".join(sorted({word for cell in cells for word in cell.split()}))


def caution_sentence(word: str) -> str:
    meaning = _MEANINGS.get(word, "the run's own report says what this means")
    return f"Caution ({word}): {meaning}."


def audit_notes(scores: Sequence[Score]) -> list[str]:
    """A sentence for each caution, and for the runs that could not have had one."""
    notes = []
    for word in sorted({word for score in scores for word in score.cautions}):
        where = _where([score for score in scores if word in score.cautions])
        notes.append(f"{caution_sentence(word)} This holds for {where}.")
    if older := [score for score in scores if score.older_audit]:
        notes.append(
            f"An older audit judged {_runs(older)}. It {OLDER_AUDIT}. "
            "Train again into a new folder for today's audit."
        )
    if wider := [score for score in scores if score.verdict and score.between_trials]:
        notes.append(
            f"The time between the trials was scored too in {_runs(wider)}. The verdicts and the "
            "average movement's r are from inside the trials only, as --metric r_in_trials is."
        )
    unaudited = [score for score in scores if not score.verdict]
    if unaudited and len(unaudited) < len(scores):
        models = listing(list(dict.fromkeys(family(score.settings) for score in unaudited)), 4)
        notes.append(f"Some runs ({models}) have no audit, so no caution can show there.")
    return notes


def _runs(scores: Sequence[Score]) -> str:
    return listing(list(dict.fromkeys(str(score.run.path) for score in scores)), 3)


def _where(scores: Sequence[Score]) -> str:
    runs = []
    for run in dict.fromkeys(score.run for score in scores):
        own = [score for score in scores if score.run == run]
        subjects = listing(list(dict.fromkeys(score.subject for score in own)), 4)
        targets = listing(list(dict.fromkeys(score.target for score in own)), 4)
        runs.append(f"{family(own[0].settings)} in {run.path} ({targets} of subject {subjects})")
    return listing(runs, 3) + (" runs, which scores.csv lists" if len(runs) > 3 else "")
