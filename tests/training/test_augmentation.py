"""Training batches are augmented, and no others."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

import premov
from premov import PremovError
from premov.config.presets import preset_names
from premov.reporting.methods import methods_paragraph
from premov.training.augmentation import Augmentation

PLAIN = {"preprocess.ica": "none", "model.hidden": [8]}
SEEN = []


class Mark:
    def __call__(self, x, y):
        return x.index_fill(1, torch.tensor(0), 77), y


class Recorder(nn.Conv1d):
    def __init__(self, n_chans, n_times, n_outputs, is_window):
        super().__init__(n_chans, n_outputs, n_times if is_window else 1)
        self.is_window = is_window

    def forward(self, x):
        SEEN.append((self.training, bool((x[:, 0] == 77).all())))
        return super().forward(x)[..., 0] if self.is_window else super().forward(x)


@pytest.fixture(scope="module")
def centred(planted):
    """Targets on both sides of 0, but not evenly."""
    (recording,) = planted(n_runs=1).recordings
    return premov.InMemory(
        recordings=[
            replace(
                recording, targets=replace(recording.targets, values=recording.targets.values - 18)
            )
        ]
    )


def augmented(dataset, settings, network=None):
    data = premov.DataModule(dataset, settings)
    if network:
        premov.build_model(network, data)
    batch = next(iter(data.train_dataloader()))
    torch.manual_seed(0)
    return data, batch, Augmentation(data.fold_windows.shape, data._train_and_val())(*batch)


@pytest.mark.parametrize("is_window", [True, False])
def test_no_validation_or_test_batch_is_augmented(centred, quick, is_window):
    SEEN.clear()
    changes = {
        "preprocess.ica": "none",
        "model.is_window": is_window,
        "augment.mine._target_": Mark,
    }
    run = premov.train(centred, quick(changes, model=Recorder), "run")
    assert set(SEEN) == {(True, True), (False, False)}
    assert "augmented by Mark()" in methods_paragraph(run)


@pytest.mark.parametrize("network", [None, nn.Conv1d(8, 2, 1)], ids=["windows", "crops"])
def test_a_mirrored_batch_has_mirrored_targets(centred, quick, network):
    changes = {"augment.mirror.opposite": ["x"], "preprocess.target_scaling": "minmax"}
    data, (x, y), (new_x, new_y) = augmented(
        centred, quick(PLAIN | changes, augment="mirror"), network
    )
    is_mirrored = (new_x != x).flatten(1).any(1)
    assert 0 < is_mirrored.sum() < len(x)
    assert new_y[~is_mirrored].equal(y[~is_mirrored])
    # Fp1 Fp2 F7 F8 C3 Cz C4 Pz
    assert new_x[is_mirrored].equal(x[is_mirrored][:, [1, 0, 3, 2, 6, 5, 4, 7]])
    scaling = data.fold_windows.scaling
    before, after = (
        v[is_mirrored].movedim(1, -1).numpy() * scaling.gain + scaling.origin for v in (y, new_y)
    )
    np.testing.assert_allclose(after, before * [-1, 1], atol=1e-4)


def test_a_target_that_cannot_change_sign_is_refused(planted, quick):
    for opposite, cause in ((["x"], "never on both sides of 0"), (["side"], "no target")):
        with pytest.raises(PremovError, match=cause):
            augmented(
                planted(), quick(PLAIN | {"augment.mirror.opposite": opposite}, augment="mirror")
            )


@pytest.mark.parametrize(
    "augment",
    [
        {"_target_": "braindecode.augmentation.Mixup", "alpha": 1.0},
        premov.configure(augment="mix").augment,
    ],
)
def test_mixing_keeps_a_linear_relation(centred, quick, augment):
    data, (x, _), _ = augmented(centred, quick(PLAIN | {"augment": augment}))
    x = x[:, :, :1]
    transform = Augmentation(data.fold_windows.shape, data._train_and_val())
    new_x, new_y = transform(x, 3 + 2 * x[:, :2, 0])
    assert (new_x != x).any(1).float().mean() > 0.5
    torch.testing.assert_close(new_y, 3 + 2 * new_x[:, :2, 0])


@pytest.mark.parametrize(
    "name", [n for n in preset_names("augment") if n not in ("none", "mirror", "shift")]
)
def test_a_preset_changes_crops_in_a_way_that_the_seed_decides(centred, quick, name):
    (_, (x, y), first), (*_, again) = (
        augmented(centred, quick(PLAIN, augment=name), nn.Conv1d(8, 2, 1)) for _ in range(2)
    )
    assert first[0].equal(again[0]) and not first[0].equal(x)
    assert first[1].shape == y.shape and first[1].isfinite().all()


def changed_examples(centred, quick, name, **keys):
    changes = {f"augment.{name}.{key}": value for key, value in keys.items()}
    data = premov.DataModule(centred, quick(PLAIN | changes))  # with no preset
    torch.manual_seed(0)
    transform = Augmentation(data.fold_windows.shape, data._train_and_val())
    x, _ = transform(torch.ones(4000, 50, 4), torch.ones(4000, 2))
    assert transform(x.to("meta"), None)[0].is_meta
    changed = x[(x != 1).flatten(1).any(1)]
    assert len(changed) / len(x) == pytest.approx(0.5, abs=0.03)  # the preset's probability
    return changed


def test_noise_gain_and_dropout_draw_what_their_keys_say(centred, quick):
    noisy = changed_examples(centred, quick, "noise", std=3)
    assert [noisy.mean(), noisy.std(2).square().mean()] == pytest.approx([1, 9], rel=0.02)
    gains = changed_examples(centred, quick, "gain", interval=[2, 4])
    assert [gains.min(), gains.mean(), gains.max()] == pytest.approx([2, 3, 4], abs=0.01)
    kept = changed_examples(centred, quick, "dropout", p_drop=0.3)
    assert kept.unique().tolist() == [0, 1] and kept.mean() == pytest.approx(0.7, abs=0.01)
    assert not gains.diff(dim=2).any() and not kept.diff(dim=2).any()


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("augment.std", "augment.std reaches no transform"),
        ("augment.nosie.std", "augment.nosie.std reaches no transform"),
        ("augment.noise.sd", "Cannot make GaussianNoise"),
        ("augment.noise.probability", "from 0 to 1"),
    ],
)
def test_a_key_that_no_transform_takes_is_refused(centred, quick, key, cause):
    with pytest.raises(PremovError, match=cause):
        augmented(centred, quick(PLAIN | {key: 3}, augment="noise"))


def test_another_preset_turns_off_an_experiments_mirror(centred, quick):
    augment = premov.configure(experiment="imagery", augment="none").augment
    _, (x, _), (new_x, _) = augmented(centred, quick(PLAIN | {"augment": augment}))
    assert "mirror" in augment and new_x.equal(x)


def test_a_solved_model_says_that_it_is_not_augmented(centred, quick, caplog):
    premov.train(centred, quick({"preprocess.ica": "none"}, model="mlr", augment="noise"), "run")
    assert "mlr is solved exactly, so the augment keys have no effect" in caplog.text
