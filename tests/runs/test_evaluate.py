"""Scoring a stored decoder on other recordings."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import premov
from premov import PremovError
from premov.cli.main import main
from premov.notes import Code
from premov.storage.run_folder import find_notes

EXAMPLE = Path(__file__).parents[2] / "checkpoints/example_format1.ckpt"


def r_of(run, target="x"):
    results = run.table("results").query("split == 'test' and metric == 'r'")
    return results[results.target == target].value.mean()


def warnings_of(run):
    notes = run.table("notes")
    return notes.code[notes.kind == "warning"].tolist() if len(notes) else []


def trained_on_test(run):
    """Return how many of the scored trials the decoder was trained on, and how many there are."""
    ((_, note),) = find_notes(run, Code.TRAINED_ON_TEST)
    assert note.kind == "warning"
    return note.fields["count"], note.fields["total"]


@pytest.fixture(scope="module")
def monday(planted, quick, tmp_path_factory):
    settings = quick({"preprocess.ica": "none"}, model="ridge")
    return premov.train(planted(), settings, tmp_path_factory.mktemp("monday"))


def test_another_day_is_scored_and_audited_by_the_unchanged_decoder(monday, planted):
    tuesday = planted(seed=1)
    run = premov.evaluate(monday.path, tuesday, "tuesday")
    rows = run.table("predictions").query("recording == 'R2'")
    expected = premov.predict(premov.load_decoder(monday.path), [tuesday.recordings[1]])
    np.testing.assert_allclose(rows.x_pred, expected.x[(100 * rows.time_s).round()], atol=1e-4)
    assert len(run.table("predictions")) == 18 * 200
    assert run.table("audit").verdict.tolist() == ["trial_specific"] * 2
    assert (run.table("audit").no_eye_r > 0.8).all()
    assert run.checkpoints[0].read_bytes() == monday.checkpoints[0].read_bytes()
    assert "a stored decoder (" in (run.path / "report.html").read_text(encoding="utf-8")
    assert not warnings_of(run)


@pytest.fixture
def evaluate(quick):
    def run(source, dataset, out="out", **presets):
        return premov.evaluate(source, dataset, out, quick(**{"split": "all", **presets}))

    return run


def test_another_rate_and_order_of_channels_change_little(monday, planted, evaluate):
    other = planted(seed=1, sfreq=250.0)
    for recording in other.recordings:
        recording.raw.reorder_channels(recording.raw.ch_names[::-1])
    assert r_of(evaluate(monday.checkpoints[0], other)) > 0.85


def test_its_own_training_trials_are_noticed_and_its_test_trials_pair(monday, planted, evaluate):
    assert trained_on_test(evaluate(monday.path, planted(), "a")) == (14, 18)
    run = evaluate(monday.path, planted(), "b", split="holdout")
    assert r_of(run) == pytest.approx(r_of(monday), abs=1e-5)
    assert not warnings_of(run)
    assert len(premov.compare([monday.path, run.path]).summary) == 4


def test_training_trials_are_noticed_when_cut_otherwise_and_compare_says_so(
    monday, planted, evaluate
):
    first = planted().recordings[0]
    shorter = replace(first, trials=tuple(replace(t, stop_s=t.stop_s - 0.13) for t in first.trials))
    run = evaluate(premov.load_decoder(monday.path), premov.InMemory(recordings=[shorter]))
    assert trained_on_test(run) == (6, 6)
    assert set(premov.compare([run.path]).summary.cautions) == {"seen"}


def test_a_missing_channel_or_another_unit_is_refused(monday, planted, evaluate):
    first = planted(seed=1).recordings[0]
    in_mm = replace(first, targets=replace(first.targets, units=("mm", "mm")))
    short = replace(first, raw=first.raw.copy().drop_channels(["C3"]))
    for recording, cause in ((in_mm, r"x \(mm\).*gives x \(cm\)"), (short, "no channel C3")):
        with pytest.raises(PremovError, match=cause):
            evaluate(monday.path, premov.InMemory(recordings=[recording]))


def test_each_subject_gets_their_own_decoder(planted, quick, evaluate):
    settings = quick({"preprocess.ica": "none", "target": "velocity"})
    source = premov.train(planted(n_subjects=2, n_runs=1), settings, "source")
    run = evaluate(source.path, planted(n_subjects=2, n_runs=1), split="holdout")
    np.testing.assert_allclose(*(r.table("predictions").x_pred for r in (run, source)), atol=0.01)
    with pytest.raises(PremovError, match="S1, S2, and none for S3"):
        evaluate(source.path, planted(n_subjects=3, n_runs=1), "other")


def test_a_classifier_gives_the_probabilities_that_it_was_tested_with(planted, quick, evaluate):
    recordings = [
        replace(r, trials=tuple(replace(t, label="ab"[t.number % 2]) for t in r.trials))
        for r in planted().recordings
    ]
    dataset = premov.InMemory(recordings=recordings)
    source = premov.train(dataset, quick(model="csp_lda", preprocess="rhythms"), "source")
    run = evaluate(source.path, dataset, split="holdout")
    np.testing.assert_allclose(*(r.table("predictions").p_a for r in (run, source)), atol=1e-3)
    assert run.table("chance").n_trials[0] == 4


def test_the_command_takes_a_released_checkpoint_and_refuses_to_change_it(capsys):
    words = ["evaluate", str(EXAMPLE), "data.subjects=2", "data.n_runs=1", "data.n_trials=4"]
    assert main([*words, "report=false", "hydra.run.dir=run"]) == 0
    ((_, note),) = find_notes(premov.RunFolder(Path("run")), Code.PREPROCESSING_UNKNOWN)
    assert note.reason in " ".join(capsys.readouterr().out.split())
    assert main([*words, "model=ridge"]) == 2
    assert "Leave out model=ridge" in capsys.readouterr().err


def test_iackds_third_run_gets_the_r_of_the_export(real_data):
    for day, runs in (("first", "12"), ("third", "3")):
        Path(day).mkdir()
        for file in real_data.glob(f"iackd/*[{runs}].mat"):
            (Path(day) / file.name).symlink_to(file)
    quiet = ["data=iackd", "report=false", "audit=false", "checkpoint_dir=null"]
    assert main(["train", *quiet, "data.root=first", "hydra.run.dir=a"]) == 0
    assert main(["evaluate", "a", *quiet, "data.root=third", "hydra.run.dir=b"]) == 0
    assert main(["export", "a"]) == 0
    exported, pairs = torch.jit.load("decoder.pt"), []
    for trial in premov.open_dataset("iackd", root="third").load("s1"):
        x = exported(torch.tensor(trial.raw.get_data(), dtype=torch.float32))[:, 0].numpy()
        has_target = np.isfinite(trial.targets.values).all(0)
        scored = (trial.start_s + trial.raw.times > -1e-9) & has_target
        pairs.append(np.array([x, trial.targets.values[0]])[:, scored])
    expected = np.corrcoef(np.hstack(pairs))[0, 1]
    assert r_of(premov.RunFolder(Path("b"))) == pytest.approx(expected, abs=1e-4)
    assert expected > 0.5
