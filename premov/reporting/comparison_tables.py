"""A comparison's tables for each target: scores, differences and the audit's verdicts."""

import pandas as pd

from premov.evaluation.across_runs.comparison import Comparison
from premov.evaluation.across_runs.run_scores import OLDER_AUDIT, WITH_UNITS, all_cautions
from premov.evaluation.across_runs.run_settings import natural
from premov.reporting import comparison_captions as captions
from premov.reporting.comparison_captions import printed_label
from premov.reporting.findings import VERDICTS
from premov.reporting.printed_names import printed_key, printed_value
from premov.reporting.text_tables import Table, number, p_value


def comparison_tables(comparison: Comparison) -> list[Table]:
    tables = [_scores(comparison), _differences(comparison), _verdicts(comparison)]
    return [table for table in tables if table.rows]


def settings_table(comparison: Comparison) -> list[Table]:
    """Tabulate each model's values of the settings that differ, if any do."""
    summary = in_print_order(comparison, comparison.summary)
    values = summary.groupby(families(comparison, summary), sort=False)[list(comparison.settings)]
    rows = [
        [key, *("; ".join(filter(None, family_rows[key].unique())) for _, family_rows in values)]
        for key in comparison.settings
    ]
    header = ["Setting", *(printed_label(comparison, str(name)) for name, _ in values)]
    return [Table("Settings that differ", header, rows)] if rows else []


def grid_layout(comparison: Comparison) -> tuple[dict[str, str], list[str]]:
    """Map each label to its column, and list the swept settings that become rows.

    A setting becomes rows only if every column has all its values. Any other would leave holes in
    the grid, so it stays in the columns' names.
    """
    conditions = in_print_order(comparison, comparison.summary.drop_duplicates("label"))
    labels = comparison.labels
    by_family = conditions.groupby(families(comparison, conditions))
    swept = [
        key
        for key in comparison.settings
        if by_family[key].nunique().min() > 1
        and all(key in parts.words for parts in labels.values())
    ]
    columns = {text: labels[text].text(without=swept) for text in conditions["label"]}
    n_cells = len(set(columns.values())) * len(conditions[swept].drop_duplicates())
    if n_cells == len(conditions):
        return columns, swept
    return {label: label for label in columns}, []


def column_names(
    comparison: Comparison, columns: dict[str, str], swept: list[str]
) -> dict[str, str]:
    """Map each column of a `grid_layout` to its printed name."""
    return {column: printed_label(comparison, text, swept) for text, column in columns.items()}


def families(comparison: Comparison, rows: pd.DataFrame) -> pd.Series:
    """Return each row's label without its settings."""
    return rows["label"].map(lambda text: comparison.labels[text].family)


def in_print_order(comparison: Comparison, rows: pd.DataFrame) -> pd.DataFrame:
    """Sort rows by their model's printed name, after the baseline's, so that I precedes II."""

    def position(i: int) -> tuple[bool, str]:
        is_baseline = comparison.baseline in (labels[i], comparison.labels[labels[i]].family)
        return not is_baseline, printed_value("model", models[i]).lower()

    labels, models = list(rows["label"]), list(rows["model"])
    return rows.iloc[sorted(range(len(rows)), key=position)]


def has_truths(comparison: Comparison) -> bool:
    """Return whether the runs were scored against more than one ground truth."""
    return bool(comparison.summary["truth"].nunique() > 1)


def shows_template(comparison: Comparison, scores: pd.DataFrame) -> bool:
    """Return whether the template's r, from inside the trials, is a baseline for this metric."""
    comparable_metric = "r_in_trials" if scores["between_trials"].any() else "r"
    return (
        comparison.metric in (comparable_metric, "r_in_trials")
        and scores["template_r"].notna().any()
    )


def digits(comparison: Comparison) -> str:
    """Return the format specification for the comparison's metric."""
    return ".3g" if comparison.metric in WITH_UNITS else ".3f"


def with_spread(mean: float, spread: float, spec: str) -> str:
    return number(mean, spec) + (f" ± {spread:{spec}}" if pd.notna(mean + spread) else "")


def interval(low: float, high: float, spec: str) -> str:
    return f"[{number(low, spec)}, {number(high, spec)}]"


def _title(comparison: Comparison, text: str) -> str:
    return f"{text} (simulated data)" if comparison.simulated else text


def _grid(comparison: Comparison, cells: pd.DataFrame, name: str, caption: str) -> Table:
    """Pivot the column ``cell`` to a row per target and swept setting, and a column per model."""
    columns, swept = grid_layout(comparison)
    targets = list(comparison.summary["target"].unique())
    models = list(dict.fromkeys(columns.values()))
    cells = cells.assign(label=cells["label"].map(columns))
    grid = cells.pivot(index=["target", *swept], columns="label", values="cell")
    grid = grid.reindex(columns=models, fill_value="").fillna("").reset_index(allow_duplicates=True)
    rows = sorted(
        grid.to_numpy().tolist(),
        key=lambda row: (targets.index(row[0]), *map(natural, row[1 : 1 + len(swept)])),
    )
    names = column_names(comparison, columns, swept)
    header = ["Target", *map(printed_key, swept), *(names[model] for model in models)]
    return Table(_title(comparison, name), header, rows, caption, n_keys=1 + len(swept))


def _scores(comparison: Comparison) -> Table:
    summary, cells = comparison.summary, []
    for row in summary.itertuples():
        cell = with_spread(row.mean, row.spread, digits(comparison))
        if row.best and row.n_subjects > 0:
            cell += " *"
        marks = [f"ground truth {row.truth}"] if has_truths(comparison) else []
        if marks := marks + row.cautions.split():
            cell += f" ({', '.join(marks)})"
        cells.append(cell)
    caption = [
        captions.measured(comparison, summary),
        captions.seeds(comparison.people["n_seeds"]),
        f"Each cell is the mean ± the {captions.spread(comparison)}.",
        *captions.models(comparison, summary),
    ]
    if summary["best"].any():
        caption.append("* marks the best on validation data, and does not indicate significance.")
    if has_truths(comparison):
        caption.append(captions.DIFFERENT_TRUTH)
    name, text = f"Test {comparison.metric}", " ".join([*caption, *captions.cautions(summary)])
    return _grid(comparison, summary.assign(cell=cells), f"{name} for each target", text)


def _differences(comparison: Comparison) -> Table:
    table, spec = in_print_order(comparison, comparison.differences), digits(comparison)
    shows_baseline = (table["baseline_label"] != comparison.baseline).any()
    rows = [
        [
            printed_label(comparison, row.label),
            row.target,
            *([printed_label(comparison, row.baseline_label)] if shows_baseline else []),
            number(row.difference, f"+z{spec}"),
            interval(row.ci_low, row.ci_high, spec),
            p_value(row.p_holm),
            str(row.n),
        ]
        for row in table.itertuples()
    ]
    caption = [
        captions.measured(comparison, comparison.summary),
        "The difference is the model's score minus the baseline's, and n counts the pairs.",
        *captions.paired_test(table, table["p"].count()),
    ]
    baseline = printed_label(comparison, comparison.baseline)
    return Table(
        _title(comparison, f"Difference in {comparison.metric} from {baseline}"),
        [
            "Model",
            "Target",
            *(["Baseline"] if shows_baseline else []),
            "Difference",
            "95% CI",
            "p",
            "n",
        ],
        rows,
        " ".join(caption),
        n_keys=2,
    )


def _verdicts(comparison: Comparison) -> Table:
    audited = comparison.scores[comparison.scores["verdict"] != ""]
    keys = ["label", *comparison.settings, "target"]
    cells = [(*values, _verdict_cell(rows)) for values, rows in audited.groupby(keys, sort=False)]
    caption = (
        "Permutation tests show what a decoder captures of the movement, with a verdict for each "
        "subject and seed. A cell says how many of them got each verdict."
    )
    for verdict, meaning in VERDICTS.items():
        if (audited["verdict"] == verdict).any():
            caption += f" The verdict {verdict} means that {meaning}"
    if audited["older_audit"].any():
        caption += f" The older audit {OLDER_AUDIT}."
    templates = audited.groupby(["target", "truth"], sort=False)["template_r"].mean().dropna()
    if len(templates):
        scores = []
        for (target, truth), r in templates.items():
            on_truth = f" on ground truth {truth}" if has_truths(comparison) else ""
            scores.append(f"{number(r)} for {target}{on_truth}")
        caption += f" With no EEG, the mean trajectory scores r = {', '.join(scores)}."
    if audited["between_trials"].any():
        caption += " All of this is from inside the trials only, without the rest between them."
    caption = " ".join([caption, *captions.cautions(audited)])
    grid = pd.DataFrame(cells, columns=[*keys, "cell"])
    return _grid(comparison, grid, "Audit verdicts", caption)


def verdict_counts(scores: pd.DataFrame) -> str:
    """Count the verdicts, as in ``condition in 2 of 3, timing in 1 of 3``."""
    counts = []
    for verdict in dict.fromkeys([*VERDICTS, *scores["verdict"]]):
        older = scores.loc[scores["verdict"] == verdict, "older_audit"]
        if (~older).any():
            counts.append(f"{verdict} in {(~older).sum()} of {len(scores)}")
        if older.any():
            counts.append(f"{verdict} in {older.sum()} of {len(scores)} (older audit)")
    return ", ".join(counts)


def _verdict_cell(scores: pd.DataFrame) -> str:
    cell = verdict_counts(scores)
    if cautions := all_cautions(scores["cautions"]):
        cell += f"; caution: {', '.join(cautions.split())}"
    return cell
