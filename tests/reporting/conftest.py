"""Run folders written by hand, with planted scores. tests/cli/test_compare.py trains real ones."""

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.stats import pearsonr

import premov
from premov.config.typed import plain
from premov.storage.files import write_table
from premov.storage.run_folder import Manifest, RunFolder


@pytest.fixture(scope="session")
def default_config():
    return plain(premov.configure(preprocess="premovnet", split="holdout", model="mlr"))


@pytest.fixture
def make_run(tmp_path, default_config):
    def make(
        model="mlr",
        subject="s1",
        lag_ms=250,
        noise=1.0,
        val=0.5,
        seed=0,
        trials=range(20),
        target="x",
        config=(),
        tables=(),
        audit=None,
        truth=None,
        **manifest,
    ):
        """One subject and target. The prediction is the truth plus ``noise`` times its SD.

        ``audit`` is its row of audit.csv. ``truth`` gives the measured values at any times.
        ``config`` changes the default settings, and may give only some keys of a group.
        """
        run = RunFolder(tmp_path / "runs" / str(len(list(tmp_path.glob("runs/*")))))
        rng, n = np.random.default_rng(seed), 30 * len(trials)
        true = np.concatenate([np.random.default_rng([1, t]).normal(size=30) for t in trials])
        time_s, trial = np.arange(n) / 100, np.repeat(trials, 30)
        if truth:
            n = round(0.3 * len(trials) * manifest.get("sfreq", 100))
            time_s = np.arange(n) / manifest.get("sfreq", 100)
            trial, true = np.take(trials, (time_s / 0.3 + 1e-9).astype(int)), truth(time_s)
        predicted = true + noise * rng.normal(size=n)
        keys = {"subject": subject, "fold": "0"}
        predictions = keys | {"recording": "r", "trial": trial}
        predictions |= {"time_s": time_s.round(6), target: true, f"{target}_pred": predicted}
        scores = {"r": pearsonr(*np.nan_to_num([true, predicted]))[0], "r2": 0.1, "rmse": noise}
        results = [
            keys | {"split": split, "target": target, "metric": metric, "value": value}
            for metric, test in scores.items()
            for split, value in (("val", val), ("test", test))
        ]
        for name, rows in {"results": results, "predictions": predictions, **dict(tables)}.items():
            write_table(run.path / f"{name}.csv", pd.DataFrame(rows))
        if audit:
            row = {"subject": subject, "target": target, "template_r": 0.25, "has_trials": True}
            row |= dict.fromkeys(("p_timing", "p_trial"), 0.5) | audit
            write_table(run.path / "audit.csv", pd.DataFrame([row]))
        settings = default_config | {
            "data": {"name": "files", "subjects": [subject]},
            "model": {"name": model},
            "window": default_config["window"] | {"lag_ms": lag_ms},
            "seed": seed,
        }
        for key, value in dict(config).items():
            is_partial = key in ("preprocess", "split", "trainer")
            settings[key] = settings[key] | value if is_partial else value
        (run.path / "config.yaml").write_text(yaml.safe_dump(settings))
        defaults = {"status": "finished", "targets": [target], "units": ["mm"], "sfreq": 100}
        audit_file = run.path / "audit.csv"
        if audit_file.exists() and "cautions" not in pd.read_csv(audit_file):
            defaults["format"] = 1  # as the first release wrote it
        run.write_manifest(Manifest(**defaults | manifest))
        return run

    return make
