"""Pooling subjects into one decoder, and fine-tuning it on a little data from a new subject."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback

import premov
from premov import InMemory, PremovError
from premov.cli.main import main
from premov.notes import Code
from premov.storage.run_folder import find_notes

PLAIN = {"preprocess.ica": "none", "preprocess.reference": "none", "trainer.max_epochs": 6}
FEW_TRIALS = {"split.test_fraction": 0.83}


def subset(dataset, *subjects):
    return InMemory(recordings=[r for r in dataset.recordings if r.subject in subjects])


def with_eeg(recording, eeg):
    raw = recording.raw.copy().apply_function(lambda _: eeg, channel_wise=False)
    return replace(recording, raw=raw)


def changed_from(recording, time_s):
    """Replace the EEG and the targets from ``time_s`` on."""
    first, eeg = round(time_s * recording.sfreq), recording.raw.get_data()
    hand, centred = recording.targets.values.copy(), eeg - eeg.mean(1, keepdims=True)
    eeg[:, first:] += 0.5 * centred[::-1, first:]
    hand[:, first:] = 7 - 2 * hand[::-1, first:]
    return replace(with_eeg(recording, eeg), targets=replace(recording.targets, values=hand))


def scores(run):
    return run.table("results").query("split == 'test'").groupby("metric").value.mean()


def predict_xy(decoder, recording):
    return premov.predict(decoder, [recording])[["x", "y"]].to_numpy()


@pytest.fixture(scope="module")
def cohort(planted):
    return planted(n_subjects=4, n_runs=1, n_trials=18)


@pytest.fixture(scope="module")
def source(cohort, quick, tmp_path_factory):
    runs = {}

    def get(model, align="none"):
        if (model, align) not in runs:
            settings = quick(PLAIN | {"pool": True, "preprocess.align": align}, model=model)
            folder = tmp_path_factory.mktemp("pool")
            runs[model, align] = premov.train(subset(cohort, "S1", "S2", "S3"), settings, folder)
        return runs[model, align]

    return get


def test_a_pool_stores_one_decoder_which_gives_each_subjects_scored_rows(source, cohort):
    run = source("ridge")
    scored, decoder = run.table("predictions"), premov.load_decoder(run.path)
    assert [file.name for file in run.checkpoints] == ["all.ckpt"]
    for recording in cohort.recordings[:3]:
        subject_rows = scored[scored.subject == recording.subject]
        assert subject_rows.trial.unique().tolist() == [15, 16, 17, 18]
        expected = predict_xy(decoder, recording)[(100 * subject_rows.time_s).round().astype(int)]
        np.testing.assert_allclose(subject_rows[["x_pred", "y_pred"]], expected, atol=2e-3)
    assert scores(run).r > 0.9


@pytest.mark.parametrize("model", ["ridge", "fusion_net", "premovnet_mlp"])
def test_the_source_helps_a_new_subject_whose_channels_are_in_another_order(
    source, cohort, quick, model
):
    new = cohort.recordings[3]
    reordered = replace(new, raw=new.raw.copy().reorder_channels(new.raw.ch_names[::-1]))
    settings = quick(PLAIN | FEW_TRIALS)
    run = premov.adapt(source(model).path, InMemory(recordings=[reordered]), "run", settings)
    r = scores(run)
    assert r.r > max(r.r_without_source, 0.75) and r.r_source_alone > 0.7
    premov.export(premov.load_decoder(run.path), "decoder.pt")
    scored = run.table("predictions")
    expected = predict_xy(torch.jit.load("decoder.pt"), new)[
        (100 * scored.time_s).round().astype(int)
    ]
    np.testing.assert_allclose(scored[["x_pred", "y_pred"]], expected, atol=2e-3)


def test_a_source_with_inverted_outputs_does_no_harm(source, cohort, quick):
    new = cohort.recordings[3]
    mirrored = replace(new, targets=replace(new.targets, values=-new.targets.values))
    run = premov.adapt(
        source("ridge").path, InMemory(recordings=[mirrored]), "run", quick(FEW_TRIALS)
    )
    assert scores(run).r_source_alone < -0.8
    assert scores(run).r == pytest.approx(scores(run).r_without_source, abs=0.03)


@pytest.mark.parametrize("model", ["ridge", "fusion_net"])
def test_the_test_data_change_nothing_that_was_aligned_pooled_or_adapted(
    source, cohort, quick, model
):
    pooled, probe = source(model, "euclidean"), cohort.recordings[0]
    changed = InMemory(recordings=[changed_from(r, 44) for r in cohort.recordings[:3]])
    settings = quick(PLAIN | {"pool": True, "preprocess.align": "euclidean"}, model=model)
    new = cohort.recordings[3]
    pairs = [
        (pooled, premov.train(changed, settings, "pool")),
        [
            premov.adapt(pooled.path, InMemory(recordings=[recording]), name, quick(FEW_TRIALS))
            for name, recording in (("as_it_is", new), ("changed", changed_from(new, 11)))
        ],
    ]
    for original, perturbed in pairs:
        decoded = [
            predict_xy(premov.load_decoder(run.path), probe) for run in (original, perturbed)
        ]
        np.testing.assert_allclose(*decoded, atol=1e-3)
        assert scores(perturbed).r < scores(original).r - 0.3


def test_alignment_whitens_the_training_eeg(cohort, quick):
    recording = cohort.recordings[0]
    mixing = np.eye(8) + np.random.default_rng(0).uniform(0, 0.5, (8, 8))
    mixed = InMemory(recordings=[with_eeg(recording, mixing @ recording.raw.get_data())])
    covariances = {}
    for align in ("none", "euclidean"):
        data = premov.DataModule(mixed, quick(PLAIN | {"preprocess.align": align}))
        windows = torch.cat([x[:, :, -1] for x, _ in data.train_dataloader()])
        covariances[align] = np.abs(np.cov(windows.T) - np.eye(8)).max()
    assert covariances["euclidean"] < 0.15 and covariances["none"] > 0.7


def test_a_subject_who_is_left_out_is_aligned_on_their_first_trials_alone(cohort, quick):
    settings = quick(
        PLAIN | {"preprocess.align": "euclidean"}, model="mlr", split="leave_one_subject_out"
    )
    changed = [changed_from(cohort.recordings[0], 44), *cohort.recordings[1:3]]
    original, perturbed = (
        premov.train(data, settings, name)
        .table("predictions")
        .query("subject == 'S1' and time_s < 44")
        for name, data in (
            ("a", subset(cohort, "S1", "S2", "S3")),
            ("b", InMemory(recordings=changed)),
        )
    )
    assert original.trial.unique().tolist() == [10, 11, 12, 13, 14]
    np.testing.assert_allclose(perturbed.x_pred, original.x_pred, atol=1e-4)


def test_a_subject_with_no_targets_is_aligned_on_their_first_minute(source, planted, quick):
    pooled, new = source("ridge", "euclidean"), planted(n_runs=1, n_trials=40, seed=5).recordings[0]
    louder = with_eeg(new, np.arange(1, 9)[:, None] ** 0.5 * new.raw.get_data())
    decoded = []
    for name, recording in (("a", louder), ("b", changed_from(louder, 80))):
        unlabelled = InMemory(recordings=[replace(recording, targets=None, trials=())])
        run = premov.adapt(pooled.path, unlabelled, name, quick({"report": True}))
        decoded.append(predict_xy(premov.load_decoder(run.path), louder))
    np.testing.assert_allclose(*decoded, atol=1e-3)
    unaligned, hand = (
        predict_xy(premov.load_decoder(pooled.path), louder),
        new.targets.values[:, ::2].T,
    )
    assert np.abs(decoded[0] - hand).mean() < np.abs(unaligned - hand).mean() / 2
    assert find_notes(run, Code.ADAPTED_WITHOUT_TARGETS)


def test_a_model_that_cannot_adapt_is_a_clear_error(source, cohort, quick):
    with pytest.raises(PremovError, match="mlr cannot be adapted"):
        premov.adapt(source("mlr").path, subset(cohort, "S4"), "other", quick())
    with pytest.raises(PremovError, match="ridge is solved exactly"):
        premov.adapt(source("ridge").path, subset(cohort, "S4"), "run", quick({"adapt.lr": 0.1}))


def weights(run):
    return premov.load_decoder(run.path).parts.model.network.state_dict()


def test_frozen_layers_stay_in_the_adapted_network_and_learn_in_the_control(source, cohort, quick):
    pooled, new = source("premovnet_mlp"), cohort.recordings[3]
    doubled = replace(new, targets=replace(new.targets, values=2 * new.targets.values - 20))
    dataset, names = InMemory(recordings=[doubled]), list(weights(pooled))
    *frozen, last = dict.fromkeys(name.rpartition(".")[0] for name in names)
    free = premov.adapt(pooled.path, dataset, "free", quick(PLAIN))
    run = premov.adapt(pooled.path, dataset, "run", quick(PLAIN | {"adapt.freeze": frozen}))
    before, after = weights(pooled), weights(run)
    changed = [name for name in names if not torch.equal(after[name], before[name])]
    assert changed == [f"{last}.weight", f"{last}.bias"]
    assert scores(run).r_without_source == scores(free).r_without_source
    with pytest.raises(PremovError, match="no layer to freeze called hed"):
        premov.adapt(pooled.path, dataset, "typo", quick({"adapt.freeze": ["hed"]}))


class FreezeAllButTheLastBias(Callback):
    def setup(self, trainer, module, stage):
        for weight in list(module.parameters())[:-1]:
            weight.requires_grad_(False)


def test_a_users_callback_and_adapt_lr_do_not_reach_the_control(source, cohort, quick, monkeypatch):
    monkeypatch.setattr(premov, "Freezer", FreezeAllButTheLastBias, raising=False)
    pooled, new = source("premovnet_mlp").path, subset(cohort, "S4")
    keys = {"trainer.callbacks": [{"_target_": "premov.Freezer"}], "adapt.lr": 1e-7}
    plain = premov.adapt(pooled, new, "plain", quick(PLAIN))
    run = premov.adapt(pooled, new, "run", quick(PLAIN | keys))
    assert scores(run).r_without_source == scores(plain).r_without_source > 0.7
    assert scores(run).r == pytest.approx(scores(run).r_source_alone, abs=0.01)


def test_meaningless_labels_leave_the_source_unchanged(source, cohort, quick):
    pooled, new = source("premovnet_mlp"), cohort.recordings[3]
    hand = new.targets.values.copy()
    hand[:, : 43 * 200] = cohort.recordings[0].targets.values[:, : 43 * 200]  # another subject's
    dataset = InMemory(recordings=[replace(new, targets=replace(new.targets, values=hand))])
    run = premov.adapt(pooled.path, dataset, "run", quick(PLAIN))
    adapted = weights(run)
    assert all(torch.equal(adapted[name], w) for name, w in weights(pooled).items())
    assert scores(run).r > 0.8 and find_notes(run, Code.SOURCE_KEPT)


def test_the_command_warns_of_a_subject_whom_the_source_has_seen(capsys):
    small = ["data.n_runs=1", "data.n_trials=8", "audit=false", "checkpoint_dir=null"]
    source = ["model=ridge", "preprocess=causal", "preprocess.ica=none", "window.lag_ms=50"]
    words = [*small, *source, "pool=true", "data.subjects=[1,2]", "report=false"]
    assert main(["train", *words, "hydra.run.dir=pool"]) == 0
    words = [*small, "data.subjects=2", "split.test_fraction=0.5", "hydra.run.dir=new"]
    assert main(["adapt", "pool", *words]) == 0
    shown = capsys.readouterr().out
    ((_, note),) = find_notes(premov.RunFolder(Path("new")), Code.TRAINED_ON_TEST)
    assert note.fields == {"count": 2, "total": 4}
    assert "r_without_source" in shown and note.reason in " ".join(shown.split())
    assert main(["adapt", "pool", "model=mlr"]) == 2


def test_one_subject_without_targets_does_not_cost_the_others_their_fit(source, cohort, quick):
    mixed = [cohort.recordings[2], replace(cohort.recordings[3], targets=None, name="lost")]
    with pytest.raises(PremovError, match="lost has no targets, but R1 has"):
        premov.adapt(source("ridge").path, InMemory(recordings=mixed), "run", quick())


def test_an_ordinary_source_cannot_become_a_device_without_targets(source, cohort, quick):
    unlabelled = InMemory(recordings=[replace(cohort.recordings[3], targets=None, trials=())])
    with pytest.raises(PremovError, match="train the source with experiment=device"):
        premov.adapt(source("ridge").path, unlabelled, "run", quick({"device.enabled": True}))
    run = premov.adapt(source("ridge").path, unlabelled, "short", quick())
    ((_, note),) = find_notes(run, Code.ADAPTED_WITHOUT_TARGETS)
    assert round(note.fields["seconds"]) == 42
    with pytest.raises(PremovError, match="it has no scores"):
        premov.compare([run.path])


def test_a_source_that_saw_the_validation_trials_is_pointed_out(source, cohort, quick):
    run = premov.adapt(source("ridge").path, subset(cohort, "S1"), "run", quick())
    assert find_notes(run, Code.SOURCE_SAW_VALIDATION)
    assert run.config["preprocess"]["channels"] == source("ridge").config["preprocess"]["channels"]


def test_a_pool_warns_of_trackers_with_different_origins(source, cohort, quick):
    first, second = cohort.recordings[:2]
    moved = replace(second.targets, values=second.targets.values + np.array([[0], [50]]))
    dataset = InMemory(recordings=[first, replace(second, targets=moved)])
    runs = premov.train(dataset, quick(PLAIN | {"pool": True}), "run"), source("ridge")
    warned = [
        [note.fields["target"] for _, note in find_notes(run, Code.POOL_ORIGINS_DIFFER)]
        for run in runs
    ]
    assert warned == [["y"], []]


def test_a_pool_with_a_bad_channel_still_knows_its_trials_after_adapting(cohort, quick):
    first, second = cohort.recordings[:2]
    second = replace(second, raw=second.raw.copy())
    second.raw.info["bads"] = ["Pz"]
    pool = premov.train(
        InMemory(recordings=[first, second]), quick(PLAIN | {"pool": True}, model="ridge"), "pool"
    )
    adapted = premov.adapt(pool.path, subset(cohort, "S3"), "adapted", quick())
    for name, run in (("a", pool), ("b", adapted)):
        again = premov.adapt(run.path, subset(cohort, "S1"), name, quick(FEW_TRIALS))
        ((_, note),) = find_notes(again, Code.TRAINED_ON_TEST)
        assert note.fields == {"count": 11, "total": 15}


def test_causal_net_keeps_its_readouts_where_the_new_data_agree(source, cohort, quick):
    pooled = source("causal_net")
    runs = [
        premov.adapt(pooled.path, subset(cohort, "S4"), "adapted", quick(FEW_TRIALS)),
        premov.train(subset(cohort, "S4"), quick(PLAIN | FEW_TRIALS, model="causal_net"), "alone"),
    ]
    pretrained, *kernels = (
        premov.load_decoder(run.path).parts.model.kernel for run in (pooled, *runs)
    )
    adapted, alone = ((kernel - pretrained)[::3].norm() for kernel in kernels)
    assert adapted < 0.7 * alone
