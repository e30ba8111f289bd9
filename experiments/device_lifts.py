"""experiment=device on simulated lifts, scored on a series of lifts that it has never seen.

python experiments/device_lifts.py
"""

import tempfile
from pathlib import Path

import pandas as pd

import premov

QUICK = {"audit": False, "report": False, "checkpoint_dir": None}
SERIES = {"3 s": None, "25 s": 600}  # the rests between 20 lifts, and so the series' length in s


def scores(strength: float, subject: str, folder: Path) -> list[dict[str, object]]:
    people = premov.open_dataset("simulated", strength=strength, subjects=[subject])
    settings = premov.configure(experiment="device").replace(QUICK)
    trained, rows = premov.train(people, settings, folder / "trained"), []
    for rests, duration_s in SERIES.items():
        new = premov.InMemory(recordings=[people.record(subject, 9, 20, duration_s=duration_s)])
        scoring = premov.configure(split="all").replace(QUICK)
        run = premov.evaluate(trained.path, new, folder / rests, scoring)
        results, events = run.table("results"), run.table("events")
        values = results.groupby("metric")["value"]
        rest_minutes = events.loc[events["event"] == "rest", "duration_s"].sum() / 60
        rows.append(
            {"strength": strength, "rests": rests, "subject": subject}
            | values.mean()[["r_in_trials", "r"]].to_dict()
            | (
                values.agg(lambda axes: (axes**2).sum() ** 0.5)[["rmse_rest", "speed_rest"]]
            ).to_dict()
            | {
                "false starts a minute": (events["event"] == "false_start").sum() / rest_minutes,
                "missed": (events["event"] == "missed").sum(),
                "delay_s": events["delay_s"].median(),
            }
        )
    return rows


if __name__ == "__main__":
    found = []
    for strength in (4, 1):
        for subject in ("S1", "S2", "S3"):
            with tempfile.TemporaryDirectory() as folder:
                found += scores(strength, subject, Path(folder))
    table = pd.DataFrame(found).set_index(["strength", "rests", "subject"]).sort_index()
    print("Simulated. r is the mean of x, y and z, and the error and speed at rest are in 3D.")
    print(
        table.round(2).to_string(),
        table.groupby(level=[0, 1]).mean().round(2).to_string(),
        sep="\n",
    )
