"""A search's report, from planted scores in ``tuning.csv``."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import premov
from premov.reporting import study_report
from premov.reporting.page import Picture
from premov.storage.files import write_table
from premov.storage.run_folder import record_start

LAGS, BETAS, NAMES = [150, None, 350], [[0.9, 0.99], [0.5, 0.9]], ["adamw", "sgd"]
SEARCH = {
    "trainer": {"lr": {"low": 1e-4, "high": 1e-1, "log": True}},
    "model": {"width": {"low": 8, "high": 64, "log": True}},
    "window": {"lag_ms": {"choices": LAGS}},
    "optimizer": {"betas": {"choices": BETAS}, "name": {"choices": NAMES}},
}


def planted_search(n_studies=1, n_trials=20, metric=None):
    """Write a search in which only the learning rate matters. Trial 1 is pruned, and 2 fails."""
    rng, rows, sign = np.random.default_rng(0), [], -1 if metric == "rmse" else 1
    for study in range(n_studies):
        rates = 10 ** rng.uniform(-4, -1, n_trials)
        scores = 0.5 + 0.1 * rng.normal() - sign * 0.05 * (np.log10(rates) + 2.5) ** 2
        scores[1:3] = np.nan
        rows += [
            {
                "study": f"S{study // 5 + 1}/{study % 5}",
                "trial": i,
                "state": {1: "pruned", 2: "fail"}.get(i, "complete"),
                "value": scores[i],
                "chosen": i == np.nanargmax(sign * scores),
                "trainer.lr": rates[i],
                "model.width": rng.integers(8, 65),
                "window.lag_ms": LAGS[i % 3],
                "optimizer.betas": BETAS[i % 2],
                "optimizer.name": NAMES[i // 2 % 2],
                "error": "Out of memory." * (i == 2),
            }
            for i in range(n_trials)
        ]
    run = premov.RunFolder(Path("search"))
    record_start(run, {"search": SEARCH, "tune": {"metric": metric} if metric else {}})
    write_table(run.path / "tuning.csv", pd.DataFrame(rows))
    return run


def test_the_planted_key_is_the_important_one():
    importances = study_report.Search.read(planted_search(3)).importances()
    assert importances.idxmax(axis=1).tolist() == ["trainer.lr"] * 3


@pytest.mark.parametrize(("metric", "best", "name"), [(None, max, "r"), ("rmse", min, "RMSE")])
def test_the_history_follows_the_best_score_so_far(metric, best, name):
    run = planted_search(metric=metric)
    scores = run.table("tuning")["value"]
    figure, _ = study_report._history(study_report.Search.read(run))
    (ax,) = figure.axes
    assert list(ax.lines[-1].get_ydata()) == [best(scores[: i + 1].dropna()) for i in range(20)]
    assert ax.get_ylabel() == f"Validation {name}"


def test_many_studies_share_three_figures():
    overview, winners, trials = study_report.study_sections(planted_search(10, 8))
    assert sum(isinstance(part, Picture) for part in overview.parts) == 3
    assert "10 studies: 60 finished, 10 pruned, 10 failed" in overview.parts[0]
    assert (len(winners.parts[0].rows), len(trials.parts[0].rows)) == (10, 80)


def test_too_few_trials_get_no_importance_and_are_all_listed():
    overview, _, trials = study_report.study_sections(planted_search(n_trials=3))
    assert any("Raise tune.n_trials" in part for part in overview.parts if isinstance(part, str))
    table = pd.DataFrame(trials.parts[0].rows, columns=trials.parts[0].header)
    assert table["State"].tolist() == ["chosen", "pruned", "failed"]
    assert table["Lag (ms)"].tolist() == ["150", "none", "350"]
    assert table["Optimizer"].tolist() == ["AdamW", "AdamW", "SGD"]
    assert table["Error"].tolist() == ["", "", "Out of memory."]


def test_the_report_of_a_search_has_its_figures_and_trials(planted, quick):
    search = {"window": {"lag_ms": {"choices": [50, 150]}, "gap_ms": {"low": 0, "high": 50}}}
    run = premov.tune(planted(), quick({"report": True}, model="mlr"), "run", search, n_trials=6)
    figures = {file.stem for file in run.path.glob("figures/search-*")}
    assert figures == {"search-history", "search-importance", "search-slices"}
    assert "Search trials: 6 finished." in (run.path / "report.html").read_text("utf-8")
