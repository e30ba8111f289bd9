"""A comparison as the tables that a paper prints."""

import pandas as pd

from premov.evaluation.comparison import Comparison
from premov.evaluation.run_settings import natural
from premov.reporting.tables import Table, number, p_value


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
    keys, metric = ["model", *comparison.settings], comparison.metric
    return [
        "Best on validation: "
        f"{' '.join(f'{k}={v}' for k, v in zip(keys, values, strict=True) if v)}"
        f" (validation {metric} {number(rows['val'].mean(), '.3f')}, "
        f"test {number(rows['mean'].mean(), '.3f')}; means over targets)."
        for values, rows in comparison.summary[comparison.summary["best"]].groupby(keys, sort=False)
    ]


def _title(comparison: Comparison, text: str) -> str:
    return text + " (simulated data)" * comparison.simulated


def _digits(comparison: Comparison) -> str:
    return ".3g" if comparison.metric == "rmse" else ".3f"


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
    cells = [
        number(row.mean, digits)
        + (f" ± {row.spread:{digits}}" if pd.notna(row.spread) else "")
        + " *" * (row.best and row.n_subjects > 0)
        for row in summary.itertuples()
    ]
    counts = " or ".join(map(str, sorted(set(summary["n_subjects"]) - {0})))
    caption = f"Mean ± SD across {counts} subjects."
    if comparison.one_subject:
        caption = "One subject: mean ± standard error from resampling the test trials."
    caption += " * marks the best on validation data." * bool(summary["best"].any())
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
        "subjects": "Paired t test across n subjects.",
        "trials": "With one subject, its n test trials are resampled, so the result holds for "
        "that subject and these fits only.",
    }
    caption = [text for unit, text in units.items() if (table["unit"] == unit).any()]
    return Table(
        _title(comparison, f"Difference in {comparison.metric} from {comparison.baseline}"),
        ["model", *settings, "target", *against, "difference", "95% CI", "p", "n"],
        rows,
        " ".join([*caption, "p is corrected over this table (Holm); the intervals are not."]),
    )


def _verdicts(comparison: Comparison) -> Table:
    audited = comparison.scores[comparison.scores["verdict"] != ""]
    counts = audited.groupby(["model", *comparison.settings, "target"], sort=False)["verdict"].agg(
        lambda v: " / ".join(str((v == n).sum()) for n in ("trial_specific", "timing", "none"))
    )
    templates = audited.groupby("target", sort=False)["template_r"].mean().dropna()
    caption = "How many subjects and seeds were trial_specific / timing / none."
    if len(templates):
        each = ", ".join(f"{number(r)} for {target}" for target, r in templates.items())
        caption += f" With no EEG, the mean trajectory scores r = {each}."
    return _grid(comparison, counts.reset_index(name="cell"), "Audit verdicts", caption)
