"""Every regression model on four real datasets, as the table of docs/benchmarks.md.

    python experiments/real_data.py DATA OUT [--models fusion_net ridge ...] [--seeds 3]

DATA holds the folders eegmmidb_group, iackd, fingerflex and ninapro. Finished runs in OUT are kept,
so the script can be stopped and started again. Each model gets the band and the window that it was
designed for, and none reads ahead.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from scipy.stats import wilcoxon

import premov

MODELS = (
    *("fusion_net", "sequence_net", "ridge", "long_ridge", "mlr", "kalman", "causal_net", "fbcsp"),
    *("premovnet_mlp", "premovnet_cnn_lstm", "eegnet", "shallow_fbcsp_net", "deep4net", "eegtcnet"),
    *("eegconformer", "pls"),
)
QUIET = {"report": False, "checkpoint_dir": None, "preprocess.causal": True}
AS_STORED = {"preprocess.ica": "none", "preprocess.target_lowpass_hz": None}


@dataclass(frozen=True)
class Task:
    """``scored`` names the targets whose r is averaged."""

    name: str
    source: str
    keys: dict[str, Any]
    presets: dict[str, str]
    changes: dict[str, Any]
    scored: tuple[str, ...]

    def dataset(self, data: Path) -> premov.Dataset:
        return premov.open_dataset(self.source, root=data / self.name, **self.keys)

    def settings(self, model: str, seed: int) -> premov.Settings:
        # For EEG, fbcsp brings a recipe with its bands.
        has_own_recipe = model == "fbcsp" and self.presets.get("preprocess") != "features"
        presets = {} if has_own_recipe else self.presets
        split = "leave_one_run_out" if self.source == "iackd" else "holdout"
        settings = premov.configure(data=self.source, model=model, split=split, **presets)
        return settings.replace(
            QUIET | AS_STORED | self.changes | {"seed": seed, "split.seed": seed}
        )


CUES, FINGERS = ("active", "side"), ("thumb", "index", "middle", "ring", "little")
IMAGINED = Task(
    "eegmmidb_group",
    "files",
    {"targets": CUES, "kinematics": "{stem}_cues.csv"},
    {"preprocess": "causal"},
    {"split.test_fraction": 0.333},
    CUES,
)
TASKS = (
    IMAGINED,
    Task("iackd", "iackd", {}, {}, {}, ("x",)),
    Task(
        "fingerflex",
        "files",
        {"targets": FINGERS},
        {"preprocess": "features"},
        {"split.test_fraction": 0.33},
        FINGERS,
    ),
    Task(
        "ninapro",
        "files",
        {"targets": FINGERS, "trials": ("move",)},
        {"preprocess": "features"},
        {"split.shuffle": True},
        FINGERS,
    ),
)


def scores(run: premov.RunFolder, task: Task) -> pd.DataFrame:
    """A row for each subject, and a column for each metric."""
    test = run.table("results").query("split == 'test' and target in @task.scored")
    return test.pivot_table("value", "subject", "metric")


def paired(ours: pd.Series, theirs: pd.Series) -> str:
    """Wilcoxon's signed-rank test across people, which needs six to reach 5%."""
    if len(ours) < 6 or ours.equals(theirs):
        return ""
    return f"{wilcoxon(ours - theirs).pvalue:.3f}"


def model_table(task: Task, args: argparse.Namespace) -> pd.DataFrame:
    rows, first = [], None
    for model in args.models:
        try:
            runs = [
                premov.train(
                    task.dataset(args.data),
                    task.settings(model, seed).replace({"audit": seed == 0}),
                    args.out / task.name / f"{model}_{seed}",
                )
                for seed in range(args.seeds)
            ]
        except premov.PremovError as error:
            rows.append({"model": model, "verdicts": f"does not run: {error}"})
            continue
        r = pd.concat(scores(run, task) for run in runs).groupby("subject").mean()
        first = r["r"] if first is None else first
        audit = runs[0].table("audit").query("target in @task.scored")
        counts = audit["verdict"].value_counts()
        rows.append(
            {"model": model}
            | r.filter(["r", "r_slow", "r_rhythms"]).mean().round(3).to_dict()
            | {
                f"p against {args.models[0]}": paired(r["r"], first),
                "verdicts": ", ".join(f"{verdict} {n}" for verdict, n in counts.items()),
                "eyes": audit["cautions"].astype(str).str.contains("eyes").sum(),
            }
        )
    return pd.DataFrame(rows)


def markdown(title: str, table: pd.DataFrame) -> str:
    lines = [table.columns, ["---"] * table.shape[1], *table.astype(object).fillna("").to_numpy()]
    return "\n".join(
        [f"## {title}\n", *(f"| {' | '.join(map(str, line))} |" for line in lines), ""]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument(
        "--models", nargs="+", default=MODELS, help="the first is compared with the rest"
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--datasets", nargs="*", default=[task.name for task in TASKS])
    args = parser.parse_args()
    tables = [
        markdown(task.name, model_table(task, args)) for task in TASKS if task.name in args.datasets
    ]
    print(text := "\n".join(tables))
    (args.out / "table.md").write_text(text, encoding="utf-8")
