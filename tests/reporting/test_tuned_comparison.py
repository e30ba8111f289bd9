"""A tuned run is compared at the values that won, and not at those that it started from."""

import pytest

from premov import compare
from premov.reporting.comparison_report import write_comparison


@pytest.fixture
def tuned(make_run):
    def make(*winners, key="window.lag_ms", tune=(), config=(), **keys):
        rows = [{"study": f"s1/{i}", "chosen": True, key: v} for i, v in enumerate(winners)]
        search = {
            "search": {key: {"choices": [0]}},
            "tune": {"n_trials": 2, "prune": True, **dict(tune)},
        }
        tables = {"tuning": rows, **keys.pop("tables", {})}
        return make_run("ridge", config=search | dict(config), tables=tables, **keys)

    return make


@pytest.mark.parametrize(
    ("winners", "lag", "baseline"),
    [([100], "100", 100), ([100, 250], "tuned", 150), ([500], "500", 150)],
)
def test_it_meets_the_baseline_at_its_winner_or_else_the_best_on_validation(
    make_run, tuned, tmp_path, winners, lag, baseline
):
    for lag_ms, val, noise in ((100, 0.1, 1), (150, 0.4, 3), (250, 0.2, 0.1)):
        make_run(lag_ms=lag_ms, val=val, noise=noise)
    tuned(*winners, lag_ms=250)
    comparison = compare([tmp_path / "runs"])
    (row,) = comparison.differences.to_dict("records")
    assert (row["label"], row["window.lag_ms"]) == ("ridge, tuned", lag)
    assert row["baseline_label"] == f"mlr, {baseline} ms window"
    write_comparison(comparison, tmp_path / "out")
    assert "Tuned models had" in (tmp_path / "out/tables.md").read_text()


def test_one_search_stays_pooled_over_subjects_and_releases(tuned, tmp_path):
    tuned(100, tune={"metric": None, "legacy": True})
    tuned(150, subject="s2", tune={"metric": "r", "legacy": False})
    (row,) = compare([tmp_path / "runs"]).summary.to_dict("records")
    assert (row["label"], row["n_subjects"]) == ("ridge, tuned", 2)


def test_a_winning_preset_brings_its_own_keys(tuned, tmp_path):
    start = {"optimizer": {"name": "adam", "_target_": "torch.optim.Adam"}}
    curves = {"curves": [{"epoch": 0}]}
    tuned("sgd", key="optimizer", config=start, tables=curves)
    tuned("sgd", key="optimizer.name", tables=curves)
    assert not any(key.startswith("optimizer") for key in compare([tmp_path / "runs"]).settings)


@pytest.mark.parametrize("gaps", [[200], [0, 200]])
def test_a_searched_gap_is_not_ranked_against_another_task(make_run, tuned, tmp_path, gaps):
    make_run(lag_ms=100, val=0.1)
    make_run(lag_ms=150, val=0.2)
    tuned(*gaps, key="window.gap_ms", val=0.9)
    summary = compare([tmp_path / "runs"]).summary
    assert list(summary.loc[summary["best"], "label"]) == ["mlr, 150 ms window"]
