"""One decoder for several people, and a little of a new person."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback

import premov
from premov import InMemory, PremovError
from premov.cli.main import main

PLAIN = {"preprocess.ica": "none", "preprocess.reference": "none", "trainer.max_epochs": 6}
LITTLE = {"split.test_fraction": 0.83}


def of(dataset, *subjects):
    return InMemory(recordings=[r for r in dataset.recordings if r.subject in subjects])


def with_eeg(recording, eeg):
    raw = recording.raw.copy().apply_function(lambda _: eeg, channel_wise=False)
    return replace(recording, raw=raw)


def changed_from(recording, time_s):
    """Other EEG and other targets from that time on."""
    first, eeg = round(time_s * recording.sfreq), recording.raw.get_data()
    hand, centred = recording.targets.values.copy(), eeg - eeg.mean(1, keepdims=True)
    eeg[:, first:] += 0.5 * centred[::-1, first:]
    hand[:, first:] = 7 - 2 * hand[::-1, first:]
    return replace(with_eeg(recording, eeg), targets=replace(recording.targets, values=hand))


def scores(run):
    return run.table("results").query("split == 'test'").groupby("metric").value.mean()


def rows(decoder, recording):
    return premov.predict(decoder, [recording])[["x", "y"]].to_numpy()


@pytest.fixture(scope="module")
def people(planted):
    return planted(n_subjects=4, n_runs=1, n_trials=18)


@pytest.fixture(scope="module")
def source(people, quick, tmp_path_factory):
    made = {}

    def get(model, align="none"):
        if (model, align) not in made:
            settings = quick(PLAIN | {"pool": True, "preprocess.align": align}, model=model)
            folder = tmp_path_factory.mktemp("pool")
            made[model, align] = premov.train(of(people, "S1", "S2", "S3"), settings, folder)
        return made[model, align]

    return get


def test_a_pool_stores_one_decoder_which_gives_each_subjects_scored_rows(source, people):
    run = source("ridge")
    scored, decoder = run.table("predictions"), premov.load_decoder(run.path)
    assert [file.name for file in run.checkpoints] == ["all.ckpt"]
    for recording in people.recordings[:3]:
        own = scored[scored.subject == recording.subject]
        assert own.trial.unique().tolist() == [15, 16, 17, 18]
        expected = rows(decoder, recording)[(100 * own.time_s).round().astype(int)]
        np.testing.assert_allclose(own[["x_pred", "y_pred"]], expected, atol=2e-3)
    assert scores(run).r > 0.9


@pytest.mark.parametrize("model", ["ridge", "fusion_net", "premovnet_mlp"])
def test_the_source_helps_a_new_subject_whose_channels_are_in_another_order(
    source, people, quick, model
):
    new = people.recordings[3]
    reordered = replace(new, raw=new.raw.copy().reorder_channels(new.raw.ch_names[::-1]))
    settings = quick(PLAIN | LITTLE)
    run = premov.adapt(source(model).path, InMemory(recordings=[reordered]), "run", settings)
    r = scores(run)
    assert r.r > max(r.r_without_source, 0.75) and r.r_source_alone > 0.7
    premov.export(premov.load_decoder(run.path), "decoder.pt")
    scored = run.table("predictions")
    expected = rows(torch.jit.load("decoder.pt"), new)[(100 * scored.time_s).round().astype(int)]
    np.testing.assert_allclose(scored[["x_pred", "y_pred"]], expected, atol=2e-3)


def test_a_source_that_points_the_wrong_way_is_set_aside(source, people, quick):
    new = people.recordings[3]
    mirrored = replace(new, targets=replace(new.targets, values=-new.targets.values))
    run = premov.adapt(source("ridge").path, InMemory(recordings=[mirrored]), "run", quick(LITTLE))
    assert scores(run).r_source_alone < -0.8
    assert scores(run).r == pytest.approx(scores(run).r_without_source, abs=0.03)


@pytest.mark.parametrize("model", ["ridge", "fusion_net"])
def test_the_test_data_change_nothing_that_was_aligned_pooled_or_adapted(
    source, people, quick, model
):
    pooled, probe = source(model, "euclidean"), people.recordings[0]
    changed = InMemory(recordings=[changed_from(r, 44) for r in people.recordings[:3]])
    settings = quick(PLAIN | {"pool": True, "preprocess.align": "euclidean"}, model=model)
    new = people.recordings[3]
    pairs = [
        (pooled, premov.train(changed, settings, "pool")),
        [
            premov.adapt(pooled.path, InMemory(recordings=[one]), name, quick(LITTLE))
            for name, one in (("as_it_is", new), ("changed", changed_from(new, 11)))
        ],
    ]
    for ours, theirs in pairs:
        decoded = [rows(premov.load_decoder(run.path), probe) for run in (ours, theirs)]
        np.testing.assert_allclose(*decoded, atol=1e-3)
        assert scores(theirs).r < scores(ours).r - 0.3


def test_alignment_whitens_the_training_eeg(people, quick):
    recording = people.recordings[0]
    mixing = np.eye(8) + np.random.default_rng(0).uniform(0, 0.5, (8, 8))
    mixed = InMemory(recordings=[with_eeg(recording, mixing @ recording.raw.get_data())])
    covariances = {}
    for align in ("none", "euclidean"):
        data = premov.DataModule(mixed, quick(PLAIN | {"preprocess.align": align}))
        windows = torch.cat([x[:, :, -1] for x, _ in data.train_dataloader()])
        covariances[align] = np.abs(np.cov(windows.T) - np.eye(8)).max()
    assert covariances["euclidean"] < 0.15 and covariances["none"] > 0.7


def test_a_subject_who_is_left_out_is_aligned_on_their_first_trials_alone(people, quick):
    settings = quick(
        PLAIN | {"preprocess.align": "euclidean"}, model="mlr", split="leave_one_subject_out"
    )
    changed = [changed_from(people.recordings[0], 44), *people.recordings[1:3]]
    ours, theirs = (
        premov.train(data, settings, name)
        .table("predictions")
        .query("subject == 'S1' and time_s < 44")
        for name, data in (("a", of(people, "S1", "S2", "S3")), ("b", InMemory(recordings=changed)))
    )
    assert ours.trial.unique().tolist() == [10, 11, 12, 13, 14]
    np.testing.assert_allclose(theirs.x_pred, ours.x_pred, atol=1e-4)


def test_a_subject_with_no_targets_is_aligned_on_their_first_minute(source, planted, quick):
    pooled, new = source("ridge", "euclidean"), planted(n_runs=1, n_trials=40, seed=5).recordings[0]
    louder = with_eeg(new, np.arange(1, 9)[:, None] ** 0.5 * new.raw.get_data())
    decoded = []
    for name, one in (("a", louder), ("b", changed_from(louder, 80))):
        unlabelled = InMemory(recordings=[replace(one, targets=None, trials=())])
        run = premov.adapt(pooled.path, unlabelled, name, quick({"report": True}))
        decoded.append(rows(premov.load_decoder(run.path), louder))
    np.testing.assert_allclose(*decoded, atol=1e-3)
    unaligned, hand = rows(premov.load_decoder(pooled.path), louder), new.targets.values[:, ::2].T
    assert np.abs(decoded[0] - hand).mean() < np.abs(unaligned - hand).mean() / 2
    assert "nothing was scored" in " ".join(run.table("notes").reason)


def test_a_model_that_cannot_adapt_is_a_clear_error(source, people, quick):
    with pytest.raises(PremovError, match="mlr cannot be adapted"):
        premov.adapt(source("mlr").path, of(people, "S4"), "other", quick())
    with pytest.raises(PremovError, match="ridge is solved exactly"):
        premov.adapt(source("ridge").path, of(people, "S4"), "run", quick({"adapt.lr": 0.1}))


def weights(run):
    return premov.load_decoder(run.path).parts.model.network.state_dict()


def test_frozen_layers_stay_in_the_adapted_network_and_learn_in_the_control(source, people, quick):
    pooled, new = source("premovnet_mlp"), people.recordings[3]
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


def test_a_users_callback_and_adapt_lr_do_not_reach_the_control(source, people, quick, monkeypatch):
    monkeypatch.setattr(premov, "Freezer", FreezeAllButTheLastBias, raising=False)
    pooled, new = source("premovnet_mlp").path, of(people, "S4")
    keys = {"trainer.callbacks": [{"_target_": "premov.Freezer"}], "adapt.lr": 1e-7}
    plain = premov.adapt(pooled, new, "plain", quick(PLAIN))
    run = premov.adapt(pooled, new, "run", quick(PLAIN | keys))
    assert scores(run).r_without_source == scores(plain).r_without_source > 0.7
    assert scores(run).r == pytest.approx(scores(run).r_source_alone, abs=0.01)


def test_labels_that_mean_nothing_leave_the_source_unchanged(source, people, quick):
    pooled, new = source("premovnet_mlp"), people.recordings[3]
    hand = new.targets.values.copy()
    hand[:, : 43 * 200] = people.recordings[0].targets.values[:, : 43 * 200]  # another's movement
    dataset = InMemory(recordings=[replace(new, targets=replace(new.targets, values=hand))])
    run = premov.adapt(pooled.path, dataset, "run", quick(PLAIN))
    adapted = weights(run)
    assert all(torch.equal(adapted[name], w) for name, w in weights(pooled).items())
    assert scores(run).r > 0.8 and "kept unchanged" in " ".join(run.table("notes").reason)


def test_the_command_warns_of_a_subject_whom_the_source_has_seen(capsys):
    small = ["data.n_runs=1", "data.n_trials=8", "audit=false", "checkpoint_dir=null"]
    source = ["model=ridge", "preprocess=causal", "preprocess.ica=none", "window.lag_ms=50"]
    words = [*small, *source, "pool=true", "data.subjects=[1,2]", "report=false"]
    assert main(["train", *words, "hydra.run.dir=pool"]) == 0
    words = [*small, "data.subjects=2", "split.test_fraction=0.5", "hydra.run.dir=new"]
    assert main(["adapt", "pool", *words]) == 0
    shown = capsys.readouterr().out
    assert "r_without_source" in shown and "trained on 2 of these 4 trials" in shown
    assert main(["adapt", "pool", "model=mlr"]) == 2


def test_one_subject_without_targets_does_not_cost_the_others_their_fit(source, people, quick):
    mixed = [people.recordings[2], replace(people.recordings[3], targets=None, name="lost")]
    with pytest.raises(PremovError, match="lost has no targets, but R1 has"):
        premov.adapt(source("ridge").path, InMemory(recordings=mixed), "run", quick())


def test_an_ordinary_source_cannot_become_a_device_without_targets(source, people, quick):
    unlabelled = InMemory(recordings=[replace(people.recordings[3], targets=None, trials=())])
    with pytest.raises(PremovError, match="train the source with experiment=device"):
        premov.adapt(source("ridge").path, unlabelled, "run", quick({"device.enabled": True}))
    run = premov.adapt(source("ridge").path, unlabelled, "short", quick())
    assert "to the first 42 s" in " ".join(run.table("notes").reason)
    with pytest.raises(PremovError, match="it has no scores"):
        premov.compare([run.path])


def test_a_source_that_saw_the_validation_trials_is_pointed_out(source, people, quick):
    run = premov.adapt(source("ridge").path, of(people, "S1"), "run", quick())
    assert "some of the validation trials" in " ".join(run.table("notes").reason)
    assert run.config["preprocess"]["channels"] == source("ridge").config["preprocess"]["channels"]


def test_a_pool_warns_of_trackers_with_different_origins(source, people, quick):
    first, second = people.recordings[:2]
    moved = replace(second.targets, values=second.targets.values + np.array([[0], [50]]))
    dataset = InMemory(recordings=[first, replace(second, targets=moved)])
    runs = premov.train(dataset, quick(PLAIN | {"pool": True}), "run"), source("ridge")
    notes = [run.table("notes") for run in runs]
    warned = [[n.item for n in one.itertuples() if "one origin" in n.reason] for one in notes]
    assert warned == [["y"], []]


def test_a_pool_with_a_bad_channel_still_knows_its_trials_after_adapting(people, quick):
    first, second = people.recordings[:2]
    second = replace(second, raw=second.raw.copy())
    second.raw.info["bads"] = ["Pz"]
    pool = premov.train(
        InMemory(recordings=[first, second]), quick(PLAIN | {"pool": True}, model="ridge"), "pool"
    )
    adapted = premov.adapt(pool.path, of(people, "S3"), "adapted", quick())
    for name, run in (("a", pool), ("b", adapted)):
        notes = premov.adapt(run.path, of(people, "S1"), name, quick(LITTLE)).table("notes")
        assert "trained on 11 of these 15 trials" in " ".join(notes.reason)


def test_causal_net_keeps_its_readouts_where_the_new_data_agree(source, people, quick):
    pooled = source("causal_net")
    runs = [
        premov.adapt(pooled.path, of(people, "S4"), "adapted", quick(LITTLE)),
        premov.train(of(people, "S4"), quick(PLAIN | LITTLE, model="causal_net"), "alone"),
    ]
    theirs, *ours = (premov.load_decoder(run.path).parts.model.kernel for run in (pooled, *runs))
    adapted, alone = ((kernel - theirs)[::3].norm() for kernel in ours)
    assert adapted < 0.7 * alone
