"""Windows allows 260 characters for a path. What was stored under a longer name is still found."""

from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

import premov
from premov.cli.folders import job_name
from premov.runs.stored_decoders import decoders_for, open_source
from premov.storage import files

LONG = "A participant with a long name, in the first of their two sessions "
OVERRIDES = [f"preprocess.a_long_key_{number}=a_long_value" for number in range(9)]


def named(dataset, *names):
    pairs = zip(dataset.recordings, names, strict=True)
    return premov.InMemory(
        recordings=[replace(recording, subject=name) for recording, name in pairs]
    )


def test_a_sweep_leaves_70_characters_for_the_projects_folder(planted, quick, monkeypatch):
    written, rename = [], Path.replace

    def noted(partial, path):
        written.extend([partial, path])
        return rename(partial, path)

    monkeypatch.setattr(Path, "replace", noted)
    changes = {"model.hidden": [2], "trainer.max_epochs": 1, "preprocess.ica": "none"}
    settings = quick(changes | {"checkpoint_dir": "checkpoints"}, model="premovnet_mlp")
    job = Path("multirun/2026-01-31_12-00-00", job_name(OVERRIDES))
    premov.train(named(planted(n_runs=1), LONG), settings, job)
    figure = job / "figures" / f"{files.file_name(LONG)}_trajectories.png"
    paths = [Path(path).absolute().relative_to(Path.cwd()) for path in written]
    assert any(".progress" in path.parts for path in paths)
    assert max(len(str(path)) for path in [*paths, *Path().rglob("*"), figure]) < 260 - 70


def test_jobs_whose_names_are_cut_short_stay_apart():
    assert len({job_name([*OVERRIDES, f"trainer.lr={lr}"]) for lr in range(5000)}) == 5000


def test_a_decoder_under_its_earlier_name_is_found_and_is_not_stored_twice(planted, quick):
    names = [f"{LONG}1", f"{LONG}2"]
    dataset = named(planted(n_subjects=2, n_runs=1), *names)
    settings = quick({"preprocess.ica": "none"})
    run = premov.train(dataset, settings, "run")
    earlier = [Path(f"run/checkpoints/{quote(name)}.ckpt") for name in names]
    run.write_manifest(replace(run.manifest, files={}))  # an earlier premov listed none
    for name, path in zip(names, earlier, strict=True):
        decoders_for(name, open_source("run", ()))[0].path.rename(path)
    run.write_manifest(replace(run.manifest, status="running"))
    assert premov.train(dataset, settings, "run").checkpoints == earlier
    assert [decoder.path for decoder in decoders_for(names[1], open_source("run", ()))] == earlier[
        1:
    ]


def test_a_short_name_in_another_script_stays_whole():
    assert files.checkpoint_stems("Александра")[0] == quote("Александра")


def test_long_names_of_classes_leave_the_subjects_name_whole():
    stem, _ = files.checkpoint_stems("S1", [f"right_elbow_movement_{n}" for n in range(7)])
    assert stem.startswith("S1_right_elbow") and len(stem) <= 50
