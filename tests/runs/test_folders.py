"""A run's folder after a kill, after damage, and beside another run."""

import json
import time
from dataclasses import replace
from pathlib import Path

import pytest

import premov
from premov import PremovError
from premov.cli.main import main
from premov.runs import train as training

SMALL = ["data.subjects=1", "data.n_runs=1", "data.n_trials=6", "preprocess=causal"]
SMALL += ["preprocess.ica=none", "audit=false", "report=false", "checkpoint_dir=null"]


def fail_after(monkeypatch, n_subjects):
    cross_validate, calls = training.cross_validate, []

    def dying(*arguments):
        calls.append(1)
        if len(calls) > n_subjects:
            raise KeyboardInterrupt
        return cross_validate(*arguments)

    monkeypatch.setattr(training, "cross_validate", dying)


def test_another_experiment_keeps_nothing_of_a_killed_one(planted, quick, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        fail_after(patch, 2)
        premov.train(planted(n_subjects=3, n_runs=1), quick(model="ridge"), "run")
    Path("run/patterns.csv").write_text("subject,target,channel,value\nS2,x,C3,1\n")
    Path("run/my_notes.csv").write_text("mine")
    run = premov.train(planted(n_runs=1), quick(model="kalman"), "run")
    assert [file.name for file in run.checkpoints] == ["S1.ckpt"]
    assert "S2" not in set(run.table("patterns").get("subject", ()))
    assert premov.load_decoder("run").parts.options["name"] == "kalman"
    assert premov.load_decoder("run/.earlier/checkpoints/S2.ckpt").parts.options["name"] == "ridge"
    assert Path("run/my_notes.csv").exists()


def test_an_older_folder_with_two_models_is_not_scored_as_one(planted, quick):
    for model in ("mlr", "ridge"):
        premov.train(planted(n_runs=1), quick(model=model), model)
    Path("ridge/checkpoints/S1.ckpt").rename("mlr/checkpoints/S2.ckpt")
    with pytest.raises(PremovError, match="decoders of mlr, ridge"):
        premov.evaluate("mlr", planted(n_subjects=2, n_runs=1), "scored")


def cut_at_a_line(file):
    file.write_text("".join(file.read_text().splitlines(keepends=True)[:-3]))


def cut_anywhere(file):
    file.write_bytes(file.read_bytes()[:-205])


@pytest.mark.parametrize(
    ("name", "damage", "recorded"),
    [
        ("results.csv", cut_at_a_line, True),
        ("results.csv", Path.unlink, True),
        ("predictions.csv", Path.unlink, True),
        ("checkpoints/S1.ckpt", cut_anywhere, True),
        ("results.csv", cut_anywhere, False),
        ("checkpoints/S1.ckpt", cut_anywhere, False),
    ],
)
def test_a_damaged_file_is_refused_and_the_same_run_rewrites_it(
    planted, quick, name, damage, recorded
):
    run = premov.train(planted(n_runs=1), quick(), "run")
    file, manifest = run.path / name, json.loads(Path("run/run.json").read_text())
    if not recorded:  # as a release wrote it
        del manifest["files"]
        Path("run/run.json").write_text(json.dumps(manifest))
    original = file.read_bytes()
    damage(file)
    with pytest.raises(PremovError, match=file.name):
        premov.load_decoder("run") if file.suffix == ".ckpt" else run.table(file.stem)
    premov.train(planted(n_runs=1), quick(), "run")
    assert file.read_bytes() == original
    assert (run.path / ".earlier" / name).exists() == (damage is not Path.unlink)


def test_a_missing_decoder_is_not_replaced_by_another_subjects(planted, quick):
    dataset = planted(n_subjects=2, n_runs=1)
    premov.train(dataset, quick(), "run")
    Path("run/checkpoints/S2.ckpt").unlink()
    with pytest.raises(PremovError, match=r"S2\.ckpt is missing"):
        premov.evaluate("run", dataset, "scored")


def test_the_methods_may_be_edited_and_a_config_that_is_cut_short_is_named(planted, quick):
    run = premov.train(planted(n_runs=1), quick({"report": True}), "run")
    Path("run/methods.txt").write_text("Ten subjects took part.")
    assert run.is_whole
    Path("run/config.yaml").write_text("data:\n  name: memory\n")
    with pytest.raises(PremovError, match=r"config\.yaml: it is cut short"):
        premov.train(planted(n_runs=1), quick({"report": True}), "run")


def test_line_endings_that_git_has_changed_are_no_damage(planted, quick):
    run = premov.train(planted(n_runs=1), quick(), "run")
    before, file = run.table("results"), run.path / "results.csv"
    file.write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
    assert run.table("results").equals(before)


@pytest.mark.parametrize(("flags", "parent"), [([], "outputs"), (["-m"], "multirun")])
def test_commands_that_start_in_the_same_second_get_a_folder_each(monkeypatch, flags, parent):
    class Frozen:
        now = classmethod(lambda cls: cls)
        strftime = staticmethod(lambda pattern: time.strftime(pattern, time.gmtime(0)))

    monkeypatch.setattr("hydra.core.utils.datetime", Frozen)
    for lag_ms in (50, 100):
        assert main(["train", *flags, *SMALL, f"window.lag_ms={lag_ms}"]) == 0
    folders = sorted(Path(parent).iterdir())
    assert folders[1].name == f"{folders[0].name}_2"
    assert [len(list(folder.rglob("results.csv"))) for folder in folders] == [1, 1]


def test_a_very_long_name_is_shortened_and_still_finds_its_decoder(planted, quick):
    recordings = planted(n_subjects=2, n_runs=1).recordings
    dataset = premov.InMemory(
        recordings=[replace(r, subject="被験者" * 20 + r.subject) for r in recordings]
    )
    run = premov.train(dataset, quick({"checkpoint_dir": "kept"}), "run")
    scored = premov.evaluate("run", dataset, "scored", quick())
    expected = run.table("results").query("split == 'test' and metric == 'r'")["value"]
    actual = scored.table("results").query("metric == 'r'")["value"]
    assert list(actual) == pytest.approx(list(expected), abs=1e-4)
    assert len(list(Path("kept").iterdir())) == 2


@pytest.mark.parametrize("folder", ["file/below", "x" * 300])
def test_a_checkpoint_dir_that_cannot_be_written_is_refused_before_the_fit(
    planted, quick, monkeypatch, folder
):
    Path("file").touch()
    fail_after(monkeypatch, 0)
    with pytest.raises(PremovError, match="Choose another checkpoint_dir"):
        premov.train(planted(n_runs=1), quick({"checkpoint_dir": folder}), "run")
