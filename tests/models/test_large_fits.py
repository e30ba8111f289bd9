"""Shortcuts for dense montages and long windows, forced on problems that plain solvers fit."""

import numpy as np
import pytest
import torch
from scipy.signal import butter, lfilter
from sklearn import linear_model

from premov.evaluation.audit.controls import control_scores
from premov.folds.fold_windows import FoldWindows
from premov.folds.windows import FitData, Shape, Windows
from premov.models.creation import create_model
from premov.notes import Code
from premov.runs.fitting import load_tasks
from premov.solvers.moments import moments

FUSION = {"name": "fusion_net", "bands_hz": [8, 13, 20, 30], "shrinkage": 0.3, "common": 0.85}


def example(n_chans, n_times, cutoff_hz, n_rows=300, seed=0):
    """Five trials at 100 Hz. The targets are two channels' newest samples, and noise."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(5, n_chans, n_rows + n_times + 99))
    signals = lfilter(*butter(6, cutoff_hz, fs=100), noise)[..., 100:]
    signals /= signals.std()
    targets = [x[:2, n_times - 1 :].T + rng.normal(size=(n_rows, 2)) for x in signals]
    return Windows.stack(signals, targets, n_times)


def stored(windows):
    index = windows.index()
    return windows.at(index).transpose(0, 2, 1).astype(float), windows.targets[index]


def fitted(options, windows, start=None):
    channels = tuple(map(str, range(windows.signal.shape[1])))
    model = create_model(options, Shape(channels, windows.n_times, ("x", "y"), 100.0))
    return model, model.fit(FitData(windows, windows, None, 0), None, start)


@pytest.fixture
def keep_only(monkeypatch):
    def keep(n_weights):
        monkeypatch.setattr("premov.solvers.moments._MAX_EXACT", n_weights)
        monkeypatch.setattr("premov.solvers.moments._MIN_KEPT", n_weights)
        monkeypatch.setattr("premov.solvers.moments._SMALL", n_weights)

    return keep


@pytest.mark.parametrize(("cutoff_hz", "is_halved"), [(5, True), (45, False)])
def test_a_medium_window_is_halved_only_behind_a_low_pass(cutoff_hz, is_halved):
    windows = example(40, 26, cutoff_hz)
    model, report = fitted({"name": "ridge", "alpha": 0.1}, windows)
    x, y = stored(windows)
    plain = linear_model.Ridge(0.1 * len(x)).fit(x.reshape(len(x), -1), y)
    np.testing.assert_allclose(model.linear.weight, plain.coef_, atol=1e-3)
    assert (Code.LAG_BASIS.note(n_lags=26, n_shapes=13) in report.notes) == is_halved


def test_a_large_broadband_window_keeps_its_fast_waves_or_warns(keep_only, monkeypatch):
    windows, options = example(4, 20, 45), {"name": "ridge", "alpha": 0.1}
    exact, _ = fitted(options, windows)
    keep_only(20)
    model, report = fitted(options, windows)
    np.testing.assert_allclose(model.linear.weight, exact.linear.weight, atol=0.01)
    assert all(note.kind != "warning" for note in report.notes)
    monkeypatch.setattr("premov.solvers.moments._MAX_KEPT", 40)
    assert fitted(options, windows)[1].notes[-1].code is Code.LAG_BASIS_TRUNCATED


@pytest.mark.parametrize("n_shapes", [1, 3, 7])
def test_the_moments_of_shapes_are_the_products_of_the_projected_windows(n_shapes):
    windows = example(3, 7, 40)
    windows.targets[20:25] = np.nan
    shapes = np.random.default_rng(0).normal(size=(n_shapes, 7))
    x, y = stored(windows)
    x, sums = (shapes @ x).reshape(len(x), -1), moments(windows, shapes)
    np.testing.assert_allclose(sums.xx.reshape(x.shape[1], -1), x.T @ x, atol=1e-8)
    np.testing.assert_allclose(sums.xy.reshape(-1, 2), x.T @ y, atol=1e-8)
    np.testing.assert_allclose(sums.x.ravel(), x.sum(0))


def test_ridge_on_shapes_predicts_as_scikit_learn_does_with_every_lag(keep_only):
    keep_only(4 * 12)
    windows, (new, _) = example(4, 50, 3), stored(example(4, 50, 3, seed=1))
    model, report = fitted({"name": "ridge", "alpha": 0.01}, windows)
    assert report.notes == [Code.LAG_BASIS.note(n_lags=50, n_shapes=12)]
    x, y = stored(windows)
    plain = linear_model.Ridge(0.01 * len(x)).fit(x.reshape(len(x), -1), y)
    predicted = model(torch.tensor(new).mT)[..., 0]
    np.testing.assert_allclose(predicted, plain.predict(new.reshape(len(new), -1)), atol=0.005)


@pytest.mark.parametrize("adapts", [False, True])
def test_ridge_on_shapes_chooses_the_strengths_and_shows_the_patterns_of_every_lag(
    keep_only, adapts
):
    windows, options = example(4, 50, 3), {"name": "ridge"}
    start = fitted(options, example(4, 50, 3, seed=1))[0] if adapts else None
    plain, expected = fitted(options, windows, start)
    keep_only(4 * 12)
    model, report = fitted(options, windows, start)
    assert report.notes[1:] == expected.notes
    np.testing.assert_allclose(report.patterns["x"], expected.patterns["x"], atol=0.005)
    x = torch.tensor(windows.signals()[0][None])
    np.testing.assert_allclose(model(x), plain(x), atol=0.005)


def test_the_audits_linear_fits_score_the_same_on_shapes(keep_only, planted, quick):
    settings = quick({"preprocess.ica": "none", "audit": True}, preprocess="generic")
    (task,), _ = load_tasks(planted(), settings)
    windows = FoldWindows(task.signals, task.folds[0], settings)
    arguments = task.signals, task.folds[0], windows.cleanings, windows.shape, 0
    expected = control_scores(*arguments)
    keep_only(12 * 12)
    np.testing.assert_allclose(control_scores(*arguments), expected, atol=0.03)


@pytest.mark.parametrize("adapts", [False, True])
def test_fusion_net_with_fewer_rows_than_features_gets_the_plain_fit(monkeypatch, adapts):
    windows = example(12, 460, 40, n_rows=140)
    start = fitted(FUSION, example(12, 460, 40, n_rows=140, seed=1))[0] if adapts else None
    plain, expected = fitted(FUSION, windows, start)
    monkeypatch.setattr("premov.solvers.box_regression._MANY_FEATURES", 0)
    model, report = fitted(FUSION, windows, start)
    for name, weights in plain.state_dict().items():
        np.testing.assert_allclose(model.state_dict()[name], weights, atol=1e-7)
    for name, pattern in expected.patterns.items():
        np.testing.assert_allclose(report.patterns[name], pattern, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "n_times"), [(FUSION, 460), ({"name": "kalman", "memory_s": 0.5}, 76)]
)
def test_strided_outputs_are_every_tenth_of_them_all(options, n_times):
    windows = example(3, n_times, 40)
    model = create_model(options, Shape(tuple("abc"), 26, ("x", "y"), 100.0))
    model.fit(FitData(windows, windows, None, 0), None)
    x = torch.tensor(windows.signals()[0][None])
    np.testing.assert_allclose(model.strided(x, 10), model(x)[..., ::10], atol=1e-9)
