"""Pooling and adapting across subjects whose montages, sampling rates and references differ."""

from dataclasses import replace
from typing import ClassVar

import mne
import numpy as np
import pytest
import torch
from pytorch_lightning import Callback
from scipy.ndimage import gaussian_filter1d

import premov
from premov import InMemory, PremovError, Recording, Targets, Trial
from premov.channels import scalp_positions
from premov.folds.tasks import make_tasks
from premov.notes import Code
from premov.preprocessing.interpolation import interpolate_channels
from premov.storage.run_folder import find_notes

CAP = ["FC3", "FCz", "FC4", "C5", "C3", "C1", "Cz", "C2", "C4", "C6", "CP3", "CPz", "CP4"]
OTHER = ["F3", "F4", "FC1", "FC2", "FC5", "FC6", "CP1", "CP2", "CP5", "CP6", "Fp1", "Cz"]
PLAIN = {"preprocess.ica": "none", "preprocess.highpass_hz": None, "window.lag_ms": 50}


def recording_of(number, names=CAP, sfreq=200, reference=None):
    """x is the slope of a smooth field from left to right, and y its slope from back to front."""
    rng, n = np.random.default_rng(number), 56 * sfreq
    hand = gaussian_filter1d(rng.normal(size=(2, n)), 0.3 * sfreq)
    hand /= hand.std()
    ahead = np.roll(hand, -round(0.12 * sfreq), 1)
    eeg = 20 * scalp_positions(names)[:, :2] @ ahead + rng.normal(size=(len(names), n))
    eeg += 5 * gaussian_filter1d(rng.normal(size=n), 5) if reference else 0
    raw = mne.io.RawArray(1e-5 * eeg, mne.create_info(names, sfreq, "eeg"), verbose="error")
    trials = tuple(Trial(i + 1, 2 + 3 * i, 4 + 3 * i) for i in range(18))
    return Recording(raw, f"S{number}", "1", "1", Targets(hand, ("x", "y"), ("cm",) * 2), trials)


def r_by_subject(run, metric="r"):
    results = run.table("results").query("split == 'test' and metric == @metric")
    return results.groupby("subject").value.mean()


def interpolated(run):
    """List (subject, channels) for each note on interpolated channels."""
    notes = find_notes(run, Code.CHANNELS_INTERPOLATED, Code.CHANNEL_FAILS_LATER)
    return [(subject, note.fields["channels"]) for subject, note in notes]


@pytest.fixture(scope="module", params=["none", "euclidean"])
def source(request, quick, tmp_path_factory):
    keys = {"pool": True, "preprocess.align": request.param, "preprocess.reference": "chosen"}
    dataset = InMemory(recordings=[recording_of(1), recording_of(2)])
    return premov.train(
        dataset, quick(PLAIN | keys, model="ridge"), tmp_path_factory.mktemp("pool")
    )


def test_interpolation_matches_mne_and_leaves_out_the_eyes():
    raw = recording_of(1).raw.set_montage("spherical_1005")
    available = [name for name in CAP if name != "C3"]
    matrix = interpolate_channels(CAP, [*available, "Fp1", "T7"], "S1").matrix
    raw.info["bads"] = ["C3"]
    expected = raw.copy().interpolate_bads(origin=(0, 0, 0), verbose="error").get_data()
    np.testing.assert_allclose(matrix[:, :-2] @ raw.get_data(available), expected, atol=1e-12)
    assert not matrix[:, -2:].any()


@pytest.mark.parametrize(
    "available", [["O1", "Oz", "O2"], [f"{bank}{i}" for bank in "ABC" for i in range(1, 33)]]
)
def test_a_cap_that_is_far_away_or_only_numbered_is_refused(available):
    with pytest.raises(PremovError, match=r"data\.rename"):
        interpolate_channels(CAP, available, "S1")


def test_biosemi_labels_map_to_their_scalp_positions():
    plugs = [f"{bank}{i}" for bank in "ABCD" for i in range(1, 33)]
    rows = interpolate_channels(["C3", "Cz", "C4"], plugs, "S1").matrix
    assert [plugs[i] for i in rows.argmax(1)] == ["D19", "A1", "B22"]


def test_a_pool_takes_other_caps_rates_and_references_from_several_datasets(quick):
    broken = recording_of(3)
    broken.raw.info["bads"] = ["C3"]
    swapped = recording_of(4, CAP[::-2], sfreq=128, reference=True)
    swapped = replace(
        swapped, targets=Targets(swapped.targets.values[::-1], ("y", "x"), ("cm",) * 2)
    )
    datasets = [
        InMemory(recordings=[recording_of(1), recording_of(2), broken]),
        InMemory(recordings=[swapped]),
    ]
    run = premov.train(datasets, quick(PLAIN | {"pool": True}, model="ridge"), "run")
    decoder, r = premov.load_decoder(run.path), r_by_subject(run)
    assert (decoder.channels, decoder.sfreq) == (CAP, 200)
    assert list(r.index) == ["memory1-S1", "memory1-S2", "memory1-S3", "memory2-S4"]
    assert r.min() > 0.9
    assert dict(interpolated(run)) == {"memory1-S3": "C3", "memory2-S4": ", ".join(CAP[1::2])}


def test_a_pool_validates_on_whole_subjects_only_if_asked_and_keeps_its_signals_on_disk(quick):
    dataset, subjects = InMemory(recordings=[recording_of(i) for i in range(1, 5)]), {}
    for whole in (False, True):
        settings = quick(PLAIN | {"pool": True, "split.val_subjects": whole})
        (task,), _ = make_tasks(dataset, dataset.find_subjects(), settings, False)
        (fold,), trials = task.folds, task.signals.trials
        subjects[whole] = [{trials[i].recording.subject for i in p} for p in (fold.train, fold.val)]
        assert len(fold.test) == 16 and len(fold.train_val) == 56
    assert [len(part) for part in (*subjects[False], *subjects[True])] == [4, 4, 3, 1]
    assert not subjects[True][0] & subjects[True][1]
    assert type(trials[0].recording.band.base.base).__name__ == "mmap"


def test_train_minutes_shortens_the_training_and_leaves_the_test(quick):
    dataset, folds = InMemory(recordings=[recording_of(1)]), []
    for minutes in (None, 0.2):
        settings = quick(PLAIN | {"split.train_minutes": minutes})
        folds += make_tasks(dataset, ["S1"], settings, False)[0][0].folds
    assert folds[1].train_val.tolist() == list(range(6)) and len(folds[1].val) == 1
    assert folds[1].test.tolist() == folds[0].test.tolist()


@pytest.mark.parametrize("names", [CAP[::2], CAP + OTHER[:-1], OTHER], ids=["few", "more", "other"])
def test_adapting_takes_another_cap_and_exports_a_decoder_for_it(source, quick, names):
    new = recording_of(5, names, sfreq=250)
    run = premov.adapt(source.path, InMemory(recordings=[new]), "run", quick())
    assert r_by_subject(run).item() > 0.9 and r_by_subject(run, "r_source_alone").item() > 0.7
    missing = ", ".join(name for name in CAP if name not in names)
    assert ", ".join(channels for _, channels in interpolated(run)) == missing
    premov.export(premov.load_decoder(run.path), "decoder.pt")
    exported, scored = torch.jit.load("decoder.pt"), run.table("predictions")
    assert set(exported.channels) <= set(names) - {"Fp1"}
    rows = exported(torch.tensor(new.raw.get_data(exported.channels)).float())
    at = (100 * scored.time_s).round().astype(int)
    np.testing.assert_allclose(rows.numpy()[at], scored[["x_pred", "y_pred"]], atol=2e-3)


def test_a_new_subjects_test_data_change_nothing_that_was_aligned_interpolated_or_adapted(quick):
    keys = {"preprocess.channels": CAP, "preprocess.band_hz": [None, None], "model.slow": True}
    keys |= {"model.history_s": 0.5, "model.hidden": 4, "refit": False}
    settings = quick(keys, experiment="imagery", augment="none", preprocess="")
    source = premov.train(InMemory(recordings=[recording_of(1), recording_of(2)]), settings, "pool")
    new = recording_of(5, OTHER)
    eeg, hand = new.raw.get_data(), new.targets.values * [[1], [-1]]
    new = replace(new, targets=replace(new.targets, values=hand.copy()))
    eeg[:, 44 * 200 :], hand[:, 44 * 200 :] = 2 * eeg[::-1, 44 * 200 :], 3
    raw = mne.io.RawArray(eeg, new.raw.info, verbose="error")
    changed = replace(new, raw=raw, targets=replace(new.targets, values=hand))
    original, perturbed = (
        premov.load_decoder(
            premov.adapt(source.path, InMemory(recordings=[recording]), name, quick()).path
        )
        for name, recording in (("as_it_is", new), ("changed", changed))
    )
    np.testing.assert_allclose(original.matrix, perturbed.matrix, rtol=1e-5)
    torch.testing.assert_close(
        original.parts.model.state_dict(), perturbed.parts.model.state_dict()
    )
    assert not torch.equal(
        original.parts.model.linear, premov.load_decoder("pool").parts.model.linear
    )


class Interrupt(Callback):
    epochs: ClassVar[list[int]] = []

    def on_train_epoch_start(self, trainer, module):
        self.epochs.append(trainer.current_epoch)
        if self.epochs == [0, 1]:
            raise KeyboardInterrupt


def test_an_interrupted_pretraining_on_disk_resumes_to_the_same_decoder(quick, monkeypatch):
    keys = {"preprocess.channels": CAP, "model.history_s": 0.5, "augment.mirror.opposite": ["x"]}
    keys |= {"trainer.callbacks": [{"_target_": Interrupt}], "refit": False}
    settings = quick(keys, experiment="imagery", preprocess="")
    dataset = InMemory(recordings=[recording_of(1), recording_of(2)])
    with monkeypatch.context() as patched:
        patched.setattr("premov.folds.windows._IN_MEMORY", 0)
        with pytest.raises(KeyboardInterrupt):
            premov.train(dataset, settings, "stopped")
        resumed = premov.train(dataset, settings, "stopped")
    assert Interrupt.epochs == [0, 1, 1]
    assert resumed.table("results").equals(
        premov.train(dataset, settings, "whole").table("results")
    )


@pytest.mark.parametrize("fault", ["flat", "marked", "missing", "flat in the same file"])
def test_a_channel_that_fails_in_the_test_changes_nothing_in_the_decoder(source, quick, fault):
    runs = [replace(recording_of(5 + i), subject="S5", run=str(i), name=str(i)) for i in range(3)]
    if fault == "flat in the same file":
        raw = mne.io.RawArray(np.hstack([r.raw.get_data() for r in runs]), runs[0].raw.info)
        hand = Targets(np.hstack([r.targets.values for r in runs]), ("x", "y"), ("cm",) * 2)
        trials = tuple(Trial(i + 1, 2 + 3 * i, 4 + 3 * i) for i in range(54))
        runs = [replace(runs[0], raw=raw, targets=hand, trials=trials)]
    raw = runs[-1].raw.copy()
    if fault == "missing":
        raw.drop_channels(["C3"])
    elif fault == "marked":
        raw.info["bads"] = ["C3"]
    else:
        raw[CAP.index("C3"), -56 * 200 :] = 0
    settings = quick({"split.test_fraction": 0.333})
    sound, faulty = (
        premov.adapt(source.path, InMemory(recordings=[*runs[:-1], last]), name, settings)
        for name, last in (("sound", runs[-1]), ("faulty", replace(runs[-1], raw=raw)))
    )
    original, perturbed = premov.load_decoder(sound.path), premov.load_decoder(faulty.path)
    assert perturbed.channels == original.channels == CAP
    np.testing.assert_allclose(perturbed.matrix, original.matrix, rtol=1e-5)
    torch.testing.assert_close(
        perturbed.parts.model.state_dict(), original.parts.model.state_dict()
    )
    assert find_notes(faulty, Code.CHANNEL_FAILS_LATER)
    assert r_by_subject(faulty).item() > 0.9


def test_a_small_cap_is_pooled_adapted_and_predicted_from(quick):
    small = InMemory(recordings=[recording_of(i, ["FCz", "C3", "Cz", "C4", "CPz"]) for i in (1, 2)])
    settings = quick({"augment.mirror.opposite": ["x"]}, experiment="imagery", preprocess="")
    pool = premov.train(small, settings, "pool")
    unaligned = premov.load_decoder(pool.path)
    assert unaligned.parts.warning_codes == (Code.NO_ALIGNMENT,)
    assert Code.NO_ALIGNMENT.note().reason.removesuffix(".") in unaligned.warning
    assert premov.load_decoder(pool.path).parts.model.whitening.abs().max() < 1e3
    run = premov.adapt(pool.path, InMemory(recordings=small.recordings[:1]), "run", quick())
    decoder = premov.load_decoder(run.path)
    assert np.isfinite(premov.predict(decoder, small.recordings[:1]).x).all()
    assert not decoder.warning
