"""A comparison as the tables that a paper prints."""

import pandas as pd

from premov.evaluation.across_runs.audit_notes import OLDER_AUDIT, all_cautions, caution_meaning
from premov.evaluation.across_runs.comparison import Comparison
from premov.evaluation.across_runs.run_settings import natural
from premov.reporting.findings import VERDICTS
from premov.reporting.text_tables import R_MEANING, Table, number, p_value

OTHER_TRUTHS = "Scores on different truths (measured values or test trials) cannot be compared."


def model_labels(comparison: Comparison) -> tuple[dict[str, str], list[str]]:
    """Each model's name with the settings that come with it, and the settings that remain."""
    by_model = comparison.summary.groupby("model", sort=False)
    own = [key for key in comparison.settings if by_model[key].nunique().max() == 1]
    labels = {
        model: " ".join([model, *(f"{k}={rows[k].iloc[0]}" for k in own if rows[k].iloc[0])])
        for model, rows in by_model
    }
    return labels, [key for key in comparison.settings if key not in own]


def comparison_tables(comparison: Comparison) -> list[Table]:
    tables = [_scores(comparison), _differences(comparison), _verdicts(comparison)]
    return [table for table in tables if table.rows]


def best_lines(comparison: Comparison) -> list[str]:
    keys, metric, summary = ["model", *comparison.settings], comparison.metric, comparison.summary
    lines = []
    for values, rows in summary[summary["best"]].groupby(keys, sort=False):
        among = f" among runs on truth {rows['truth'].iloc[0]}" if has_truths(comparison) else ""
        winner = " ".join(f"{k}={v}" for k, v in zip(keys, values, strict=True) if v)
        val, test = (number(rows[column].mean(), ".3f") for column in ("val", "mean"))
        line = f"Best on validation{among}: {winner} (validation {metric} {val}, test {test}; "
        line += "means over targets)."
        if cautions := all_cautions(rows["cautions"]):
            line += f" Caution: {', '.join(cautions.split())}."
        lines.append(line)
    return lines


def has_truths(comparison: Comparison) -> bool:
    """Whether the runs were not all scored on the same truth."""
    return bool(comparison.summary["truth"].nunique() > 1)


def _title(comparison: Comparison, text: str) -> str:
    return f"{text} (simulated data)" if comparison.simulated else text


def _digits(comparison: Comparison) -> str:
    return ".3g" if comparison.metric in ("rmse", "rmse_rest", "speed_rest") else ".3f"


def _grid(comparison: Comparison, cells: pd.DataFrame, title: str, caption: str) -> Table:
    """The column ``cell``, with a row per target and setting and a column per model."""
    labels, settings = model_labels(comparison)
    targets = list(comparison.summary["target"].unique())
    grid = cells.pivot(index=["target", *settings], columns="model", values="cell")
    grid = grid.reindex(columns=list(labels)).fillna("").reset_index()
    rows = sorted(
        grid.to_numpy().tolist(),
        key=lambda row: (targets.index(row[0]), *map(natural, row[1 : 1 + len(settings)])),
    )
    return Table(_title(comparison, title), ["target", *settings, *labels.values()], rows, caption)


def _scores(comparison: Comparison) -> Table:
    summary, digits = comparison.summary, _digits(comparison)
    cells = []
    for row in summary.itertuples():
        cell = number(row.mean, digits)
        if pd.notna(row.spread):
            cell += f" ± {row.spread:{digits}}"
        if row.best and row.n_subjects > 0:
            cell += " *"
        marks = [f"truth {row.truth}"] if has_truths(comparison) else []
        if marks := marks + row.cautions.split():
            cell += f" ({', '.join(marks)})"
        cells.append(cell)
    counts = " or ".join(map(str, sorted(set(summary["n_subjects"]) - {0})))
    caption = f"Each cell is the mean ± the standard deviation across {counts} subjects."
    if comparison.one_subject:
        caption = (
            "Each cell is one subject's score ± its standard error, which says how much the score "
            "varies when the test trials are drawn again at random."
        )
    if comparison.metric == "r":
        caption += f" r is {R_MEANING}"
    if summary["best"].any():
        caption += (
            " * marks the best on validation data, which are trials set aside for making choices. "
            "The test data had no part in that choice."
        )
    if has_truths(comparison):
        caption += (
            " A truth is the measured movement that a run was scored against, and runs with the "
            f"same number share it. {OTHER_TRUTHS}"
        )
    # A table may be pasted into a paper without the notes around it.
    for word in all_cautions(summary["cautions"]).split():
        caption += f" The caution ({word}) means that {caution_meaning(word)}."
    return _grid(comparison, summary.assign(cell=cells), f"Test {comparison.metric}", caption)


def _differences(comparison: Comparison) -> Table:
    (labels, settings), digits = model_labels(comparison), _digits(comparison)
    table = comparison.differences
    against = ["baseline"] if (table["baseline"] != comparison.baseline).any() else []
    rows = [
        [
            labels[row["model"]],
            *row[[*settings, "target", *against]],
            number(row["difference"], f"+z{digits}"),
            f"[{number(row['ci_low'], digits)}, {number(row['ci_high'], digits)}]",
            p_value(row["p_holm"]),
            str(row["n"]),
        ]
        for _, row in table.iterrows()
    ]
    units = {
        "subjects": "Each of the n subjects is compared with themselves under the baseline model "
        "(a paired t test).",
        "trials": "With one subject, its n test trials are resampled, so the result holds for "
        "that subject and these fits only.",
    }
    caption = [
        "The difference is the model's score minus the baseline's.",
        *(text for unit, text in units.items() if (table["unit"] == unit).any()),
        "The 95% CI (confidence interval) is the range of true differences that fit the data.",
        "p says how often luck alone would give so large a difference, and below 0.05 counts as "
        "evidence. p allows for the number of rows (Holm's correction); the intervals do not.",
    ]
    return Table(
        _title(comparison, f"Difference in {comparison.metric} from {comparison.baseline}"),
        ["model", *settings, "target", *against, "difference", "95% CI", "p", "n"],
        rows,
        " ".join(caption),
    )


def _verdicts(comparison: Comparison) -> Table:
    audited = comparison.scores[comparison.scores["verdict"] != ""]
    keys = ["model", *comparison.settings, "target"]
    cells = [(*values, _verdict_cell(rows)) for values, rows in audited.groupby(keys, sort=False)]
    caption = (
        "The audit checks what a decoder really knows, and gives a verdict for each subject of "
        "each run. A cell says how many of them got each verdict."
    )
    for verdict, meaning in VERDICTS.items():
        if (audited["verdict"] == verdict).any():
            caption += f" The verdict {verdict} means that {meaning}"
    if audited["older_audit"].any():
        caption += f" The older audit {OLDER_AUDIT}."
    templates = audited.groupby(["target", "truth"], sort=False)["template_r"].mean().dropna()
    if len(templates):
        each = ", ".join(
            f"{number(r)} for {target}" + (f" on truth {truth}" if has_truths(comparison) else "")
            for (target, truth), r in templates.items()
        )
        caption += f" With no EEG, always giving the average movement scores r = {each}."
    if audited["between_trials"].any():
        caption += " All of this is from inside the trials only, without the rest between them."
    grid = pd.DataFrame(cells, columns=[*keys, "cell"])
    return _grid(comparison, grid, "Audit verdicts", caption)


def _verdict_cell(scores: pd.DataFrame) -> str:
    """Such as ``condition in 2 of 3, timing in 1 of 3; caution: eyes``."""
    counts = []
    for verdict in dict.fromkeys([*VERDICTS, *scores["verdict"]]):
        older = scores.loc[scores["verdict"] == verdict, "older_audit"]
        if (~older).any():
            counts.append(f"{verdict} in {(~older).sum()} of {len(scores)}")
        if older.any():
            counts.append(f"{verdict} in {older.sum()} of {len(scores)} (older audit)")
    cell = ", ".join(counts)
    if cautions := all_cautions(scores["cautions"]):
        cell += f"; caution: {', '.join(cautions.split())}"
    return cell
