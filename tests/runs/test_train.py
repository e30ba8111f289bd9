from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest
import torch

import premov
from premov import PremovError
from premov.notes import Code
from premov.runs.fitting import load_tasks
from premov.runs.train import fit_fold
from premov.storage.run_folder import find_notes
from premov.training.fit_options import FitOptions

UNFILTERED = {
    "preprocess.band_hz": [None, None],
    "preprocess.highpass_hz": None,
    "preprocess.lowpass_hz": None,
    "preprocess.reference": "none",
    "preprocess.ica": "none",
    "preprocess.target_lowpass_hz": None,
}


def mean_r(run, target="x"):
    return (
        run.table("results")
        .query("split == 'test' and metric == 'r' and target == @target")
        .value.mean()
    )


@pytest.mark.parametrize("lead", [7, -7])
def test_a_planted_lag_is_recovered_with_its_sign(planted, quick, lead):
    dataset = planted(sfreq=100.0)
    for recording in dataset.recordings:
        recording.targets.values[0] = 1e5 * np.roll(recording.raw.get_data(["Pz"])[0], lead)
    run = premov.train(dataset, quick(UNFILTERED), "run")
    weights = premov.load_decoder("run").parts.model.linear.weight[0].reshape(26, 8).abs()
    if lead > 0:  # the EEG comes first
        assert divmod(int(weights.argmax()), 8) == (25 - 7, 7)
        assert (
            run.table("results").query("metric == 'r_trial' and target == 'x'").value.min() > 0.99
        )
    else:
        assert run.table("results").query("metric == 'r_trial' and target == 'x'").value.max() < 0.2


@pytest.mark.parametrize("model", ["mlr", "ridge", "kalman", "premovnet_mlp"])
def test_replacing_the_held_out_run_changes_no_fitted_parameter(planted, quick, tmp_path, model):
    settings = quick({"cache": False}, model=model, split="leave_one_run_out", preprocess="generic")
    original, other = planted(), planted(seed=1)
    other.recordings[0].targets.values[:] *= 100
    swapped = replace(original, recordings=(other.recordings[0], *original.recordings[1:]))
    fitted = []
    for i, dataset in enumerate((original, swapped)):
        (task,), _ = load_tasks(dataset, settings)
        parts = fit_fold(
            task.signals, task.folds[0], settings, FitOptions(tmp_path / str(i))
        ).decoder.parts
        scaling = [parts.spatial.matrix, parts.spatial.offset, parts.gain, parts.origin]
        fitted.append([*scaling, *parts.model.state_dict().values()])
    torch.testing.assert_close(*fitted, rtol=0, atol=0)


def test_a_run_with_no_trials_does_not_turn_a_task_into_free_movement(planted, quick):
    first, *others = planted().recordings
    dataset = premov.InMemory(recordings=(replace(first, trials=()), *others))
    run = premov.train(dataset, quick({"audit": True}, split="leave_one_run_out"), "run")
    assert (
        run.table("audit")[["verdict", "n_trials"]].values.tolist() == [["trial_specific", 12]] * 2
    )
    assert [note.fields for _, note in find_notes(run, Code.NO_TRIALS)] == [{"recording": "R1"}]


def test_the_same_seed_gives_the_same_result(planted, quick):
    results = [
        premov.train(planted(), quick({"seed": seed}, model="premovnet_mlp"), name).table("results")
        for name, seed in (("a", 1), ("b", 1), ("c", 2))
    ]
    assert results[0].equals(results[1])
    assert not results[0].equals(results[2])


def test_a_run_folder_holds_the_documented_tables(planted, quick, tmp_path):
    changes = {"audit": True, "checkpoint_dir": "kept"}
    run = premov.train(planted(n_subjects=2), quick(changes, model="ridge", split="kfold"), "run")
    results, predictions = run.table("results"), run.table("predictions")
    assert " ".join(results) == "dataset subject model fold split target metric value"
    assert " ".join(predictions) == "subject recording trial fold time_s x x_pred y y_pred"
    assert " ".join(run.table("audit")).startswith(
        "subject target verdict p_timing p_trial template_r residual_r lookahead_ms"
    )
    assert set(results.dataset) == {"simulated_memory"}
    assert len(predictions.drop_duplicates(["subject", "recording", "time_s"])) == 2 * 18 * 200
    fold = predictions.query("subject == 'S2' and fold == '3'")
    row = results.query("subject == 'S2' and fold == '3' and split == 'test' and target == 'y'")
    error = np.sqrt(((fold.y - fold.y_pred) ** 2).mean())
    assert row.value.iloc[[0, 3]].tolist() == pytest.approx([fold.y.corr(fold.y_pred), error], 1e-5)
    assert mean_r(run) > 0.8
    assert (run.table("audit").no_eye_r > 0.8).all()
    assert (run.table("audit").eye_r < 0.3).all()
    assert [file.name for file in run.checkpoints] == ["S1.ckpt", "S2.ckpt"]
    assert len(list((tmp_path / "kept").iterdir())) == 2


def test_leaving_a_subject_out_scores_each_and_saves_one_decoder(planted, quick):
    settings = quick({"audit": True}, model="ridge", split="leave_one_subject_out")
    run = premov.train(planted(n_subjects=3, n_runs=1), settings, "run")
    assert set(run.table("audit").subject) == {"S1", "S2", "S3"}
    assert [file.name for file in run.checkpoints] == ["all.ckpt"]
    assert mean_r(run) > 0.8


@pytest.mark.parametrize("model", ["mlr", "ridge", "kalman", "premovnet_mlp"])
def test_a_constant_target_gives_an_explained_nan(planted, quick, model):
    dataset = planted()
    for recording in dataset.recordings:
        recording.targets.values[1] = 0.3
    run = premov.train(dataset, quick({"audit": True}, model=model), "run")
    assert np.isnan(mean_r(run, "y"))
    assert mean_r(run, "x") > 0.3
    notes = [note for _, note in find_notes(run, Code.CONSTANT_TARGET, Code.CONSTANT_OUTPUT)]
    assert [(note.code, note.fields) for note in notes] == [(Code.CONSTANT_TARGET, {"target": "y"})]


def test_results_are_never_overwritten(planted, quick, tmp_path):
    results = premov.train(planted(), quick(), "run").path / "results.csv"
    written = results.stat().st_mtime_ns
    premov.train(planted(), quick({"threads": 1}), "run")
    with pytest.raises(PremovError, match=r"other settings \(window\)"):
        premov.train(planted(), quick({"window.lag_ms": 100}), "run")
    with pytest.raises(PremovError, match=r"other settings \(data\)"):
        premov.train(planted(seed=1), quick(), "run")
    assert results.stat().st_mtime_ns == written
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(PremovError, match="already holds a results"):
        premov.train(planted(), quick(), tmp_path)


def test_bad_input_in_a_later_subject_is_refused_before_any_training(planted, quick):
    dataset = planted(n_subjects=2)
    last = dataset.recordings[-1]
    raw = mne.io.RawArray(last.raw.get_data(), mne.create_info(8, 200, "eeg"), verbose="error")
    dataset = replace(dataset, recordings=(*dataset.recordings[:-1], replace(last, raw=raw)))
    with pytest.raises(PremovError, match="no usable EEG channel"):
        premov.train(dataset, quick(), "run")
    run = premov.RunFolder(Path("run"))
    assert (run.manifest.status, run.checkpoints) == ("failed", [])


def test_a_window_longer_than_the_data_is_refused(planted, quick):
    with pytest.raises(PremovError, match="longer than every recording"):
        premov.train(planted(), quick({"window.lag_ms": 30_000}), "run")


def test_a_subjects_name_stays_text_in_paths_and_tables(planted, quick):
    names = ["../up", "=1+1", "007"]
    recordings = [replace(r, subject=name) for name in names for r in planted(n_runs=1).recordings]
    run = premov.train(premov.InMemory(recordings=tuple(recordings)), quick(), "run")
    assert set(run.table("results").subject) == set(names)
    assert len(run.checkpoints) == 3
    assert ",'=1+1," in (run.path / "results.csv").read_text()


def test_ridge_decodes_the_hand_on_real_recordings(real_data, quick):
    settings = quick(preprocess="iackd", model="ridge", split="leave_one_run_out")
    run = premov.train(premov.open_dataset("iackd", root=real_data / "iackd"), settings, "run")
    assert mean_r(run) >= 0.64


def test_hand_built_recordings_keep_doubtful_channels_and_are_cut_at_joins(planted, quick):
    first, second = planted(n_runs=2).recordings
    raw = mne.concatenate_raws([first.raw, second.raw], verbose="error")
    raw.rename_channels({"C3": "ch8"})
    values = np.hstack([first.targets.values, second.targets.values])
    later = [
        replace(t, number=t.number + 6, start_s=t.start_s + 20, stop_s=t.stop_s + 20)
        for t in second.trials
    ]
    targets = replace(first.targets, values=values)
    joined = replace(first, raw=raw, targets=targets, trials=(*first.trials, *later))
    settings = quick({"preprocess.ica": "none", "split.test_fraction": 0.5})
    run = premov.train(premov.InMemory(recordings=[joined]), settings, "run")
    assert "ch8" in run.manifest.channels
    ((_, note),) = find_notes(run, Code.DOUBTFUL_TYPED_CHANNEL)
    assert note.fields["channel"] == "ch8"
    assert set(run.table("predictions").recording) == {"R1_part2"}
    assert mean_r(run) > 0.8


@pytest.mark.parametrize("model", ["ridge", "premovnet_mlp"])
def test_a_refit_learns_from_the_validation_trials_after_they_are_scored(planted, quick, model):
    once, again = (
        premov.train(
            planted(), quick({"refit": refit, "trainer.max_epochs": 4}, model=model), str(refit)
        )
        for refit in (False, True)
    )
    val, test = (
        [r.table("results").query(f"split == '{s}'") for r in (once, again)]
        for s in ("val", "test")
    )
    assert val[0].equals(val[1]) and not test[0].equals(test[1])
    assert once.table("curves").equals(again.table("curves"))
    assert [run.manifest.refitted for run in (once, again)] == [False, True]
