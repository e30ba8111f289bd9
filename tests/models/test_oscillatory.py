"""CSP, band power and filter-bank CSP against MNE, SciPy and scikit-learn."""

import mne
import numpy as np
import pytest
import torch
from mne.decoding import CSP
from scipy import signal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.feature_selection import mutual_info_regression
from sklearn.pipeline import make_pipeline

from premov import configure
from premov.folds.windows import FitData, Shape, TargetScaling, Windows
from premov.models.creation import create_model
from premov.models.fbcsp import movement_classes
from premov.solvers.csp import csp_filters
from premov.solvers.information import mutual_information


def epochs(n_classes, n=60, n_times=256):
    rng = np.random.default_rng(0)
    labels = np.arange(n) % n_classes
    sources = rng.normal(size=(n, 6, n_times))
    sources[np.arange(n), labels] *= 1.1
    return rng.normal(size=(6, 6)) @ sources, labels


def fitted(name, x, labels, **options):
    classes = tuple(map(str, np.unique(labels)))
    shape = Shape(tuple("abcdef"), x.shape[2], classes, 512.0)
    model = create_model(configure(model=name).model | options, shape)
    model.solve(torch.tensor(x).float(), labels)
    return model.requires_grad_(False)


@pytest.mark.parametrize(("n_classes", "order"), [(2, "alternate"), (3, "mutual_info")])
def test_csp_lda_is_mnes_csp_and_scikit_learns_lda(n_classes, order):
    x, labels = epochs(n_classes)
    peer = make_pipeline(CSP(n_classes, component_order=order), LinearDiscriminantAnalysis("lsqr"))
    with mne.use_log_level("error"):
        expected = peer.fit(x, labels).predict_proba(x)
    actual = fitted("csp_lda", x, labels, n_filters=n_classes)(torch.tensor(x).float())[
        ..., 0
    ].softmax(1)
    np.testing.assert_allclose(actual, expected, atol=0.02)


def test_csp_takes_rank_deficient_channels():
    x, labels = epochs(2, n_times=2048)
    x -= x.mean(1, keepdims=True)
    logits = fitted("csp_lda", x[:40], labels[:40])(torch.tensor(x[40:]).float())
    assert (logits[..., 0].argmax(1).numpy() == labels[40:]).mean() > 0.9


def test_band_powers_are_sums_of_scipys_spectrogram():
    x, labels = epochs(2, n_times=2000)
    x += np.linspace(0, 50, 2000)
    hz, _, power = signal.spectrogram(
        signal.detrend(x), 512, "hann", 128, 112, detrend=False, scaling="density"
    )
    bands = [(0.1, 5), (5, 8), (8, 12), (12, 16), (16, 24), (24, 30)]
    expected = [4 * power.mean(3)[..., (hz > low) & (hz <= high)].sum(2) for low, high in bands]
    actual = fitted("bandpower_lda", x, labels, log=False).features(torch.tensor(x).float())
    np.testing.assert_allclose(actual, np.stack(expected, 2).reshape(len(x), 36), rtol=1e-3)


def test_fbcsp_finds_the_band_whose_power_follows_the_hand():
    rng, time_s = np.random.default_rng(0), np.arange(12_000) / 100
    velocity = 10 * np.sin(2 * np.pi * 0.1 * time_s)
    sources = rng.normal(size=(4, len(time_s)))
    sources[0] += np.exp(velocity / 10) * np.sin(2 * np.pi * 18 * time_s)
    x = rng.normal(size=(4, 4)) @ sources
    options = configure(model="fbcsp").model | {"n_selected": 2, "centred": True}
    model = create_model(options, Shape(tuple("abcd"), 100, ("x",), 100.0))
    y = velocity[model.context - 1 - model.lookahead : -model.lookahead]
    train = Windows.stack([x[:, : 8000 + model.context - 1]], [y[:8000, None]], model.context)
    in_cm = TargetScaling(np.ones(1), np.zeros(1), ("cm/s",))
    assert model.fit(FitData(train, train, in_cm, 0), None).selected == {"x": ["16-20 Hz"] * 2}
    decoded = model(torch.tensor(x[None, :, 8000:]).float())[0, 0]
    assert np.corrcoef(decoded, y[8000:])[0, 1] > 0.98


@pytest.mark.parametrize(
    ("values", "expected"),
    [([-9, -1, 1, 9], [0, 1, 1, 2]), ([0, 1, 4, 9], [0, 0, 1, 2]), ([0.3, 0.1, 0.2], [2, 0, 1])],
)
def test_movement_has_three_classes_even_with_no_negative_one(values, expected):
    assert movement_classes(np.array(values), 1.5)[0].tolist() == expected


def test_mutual_information_is_scikit_learns():
    rng = np.random.default_rng(0)
    target = rng.normal(size=400)
    features = np.array([target, target**2, 0 * target]) + rng.normal(0, 0.3, (3, 400))
    expected = mutual_info_regression(features.T, target, random_state=0)
    np.testing.assert_allclose(mutual_information(features, target), expected, atol=2e-3)


def test_two_classes_get_the_filters_of_mnes_csp():
    rng = np.random.default_rng(0)
    epochs = rng.normal(size=(5, 5)) @ (
        rng.uniform(0.3, 3, (2, 5, 1)) * rng.normal(size=(2, 5, 900))
    )
    with mne.use_log_level("error"):
        expected = CSP(3).fit(epochs, np.arange(2)).filters_[:3]
    actual = csp_filters(epochs @ epochs.transpose(0, 2, 1) / 900, 3, alternate=False)
    cosines = (
        (actual * expected).sum(1)
        / np.linalg.norm(actual, axis=1)
        / np.linalg.norm(expected, axis=1)
    )
    np.testing.assert_allclose(np.abs(cosines), 1, atol=1e-3)
