import numpy as np
import pytest
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d
from scipy.signal import butter, lfilter
from sklearn import linear_model

from premov.folds.windows import FitData, Shape, Windows
from premov.models.creation import create_model
from premov.models.kalman import impulse_response, state_space
from premov.solvers.least_squares import RidgePath, correlation, ridge
from premov.solvers.moments import moments
from premov.solvers.ridge import tune_ridge


def example(n_times=7, lengths=(300, 41, 500, 2), prepare=lambda x: x):
    """Windows with masked samples, and the same as plain matrices."""
    rng = np.random.default_rng(0)
    signals = [prepare(rng.normal(1, size=(4, n + n_times - 1))).astype("f4") for n in lengths]
    targets = [
        x[:2, : x.shape[1] - n_times + 1].T + rng.normal(size=(n, 2))
        for x, n in zip(signals, lengths, strict=True)
    ]
    targets[0][5:9] = targets[0][-1] = np.nan
    x = np.array(
        [s[:, i : i + n_times].T.ravel() for s in signals for i in range(s.shape[1] - n_times + 1)],
        float,
    )
    y = np.vstack(targets)
    known = np.isfinite(y[:, 0])
    return Windows.stack(signals, targets, n_times), x[known], y[known]


def solved(options, windows):
    model = create_model(options, Shape(tuple("abcd"), windows.n_times, ("x", "y"), 100.0))
    report = model.fit(FitData(windows, windows, None, 0), None)
    return model, model(torch.tensor(windows.at(windows.index())))[..., 0].numpy(), report


@pytest.mark.parametrize("n_times", [1, 2, 7, 70])
def test_moments_are_the_products_of_the_stored_windows(n_times):
    windows, x, y = example(n_times)
    sums = moments(windows)
    np.testing.assert_allclose(sums.xx.reshape(x.shape[1], -1), x.T @ x, atol=1e-9)
    np.testing.assert_allclose(sums.xy.reshape(-1, 2), x.T @ y, atol=1e-9)
    np.testing.assert_allclose(sums.x.ravel(), x.sum(0))
    np.testing.assert_allclose([sums.y, sums.yy], [y.sum(0), (y**2).sum(0)])
    newest = x.reshape(len(x), n_times, 4)[:, -1, [0, 2]]
    np.testing.assert_allclose(sums.part(1, slice(0, 3, 2)).xx[0, :, 0], newest.T @ newest)


def test_mlr_is_scikit_learns_solution():
    windows, x, y = example(prepare=lambda x: gaussian_filter1d(x, 1))
    model, predicted, _ = solved({"name": "mlr"}, windows)
    expected = linear_model.LinearRegression().fit(x, y)
    np.testing.assert_allclose(model.linear.weight.detach(), expected.coef_, atol=1e-7)
    np.testing.assert_allclose(predicted, expected.predict(x), atol=1e-8)


@pytest.mark.parametrize(
    ("prepare", "lengths"),
    [
        (lambda x: x - x.mean(0), (300, 400)),
        (lambda x: x[[0, 1, 2, 2]], (300, 400)),
        (lambda x: x, (14, 6)),
    ],
    ids=["average reference", "copied channel", "fewer samples than weights"],
)
def test_rank_deficient_data_gets_the_minimum_norm_solution(prepare, lengths):
    windows, x, y = example(lengths=lengths, prepare=prepare)
    expected = np.linalg.lstsq(x - x.mean(0), y - y.mean(0), rcond=1e-5)[0]
    model, *_ = solved({"name": "mlr"}, windows)
    np.testing.assert_allclose(model.linear.weight.detach().T, expected, atol=1e-5)


def test_ridge_and_its_held_out_scores_are_scikit_learns():
    windows, x, y = example()
    _, predicted, _ = solved({"name": "ridge", "alpha": 0.3}, windows)
    np.testing.assert_allclose(predicted, linear_model.Ridge(0.3 * len(x)).fit(x, y).predict(x))
    first, rest = moments(windows.subset([0])), moments(windows.subset([1, 2, 3]))
    expected = linear_model.Ridge(0.3 * 295).fit(x[:295], y[:295]).predict(x[295:])
    errors = RidgePath(first).errors(0.3, rest)
    np.testing.assert_allclose(errors, ((expected - y[295:]) ** 2).sum(0))
    r = np.corrcoef(expected.T, y[295:].T).diagonal(2)
    np.testing.assert_allclose(correlation(ridge(first, 0.3), rest), r)


def test_ridge_shrinks_a_target_of_pure_noise_the_most():
    windows, *_ = example(lengths=(200,) * 6)
    windows.targets[:, 1] = np.random.default_rng(1).normal(size=len(windows.targets))
    signal, noise = (note.fields["alpha"] for note in solved({"name": "ridge"}, windows)[2].notes)
    assert signal < 0.2 < 2 < noise


def test_a_pattern_shows_the_source_and_not_the_filter():
    rng = np.random.default_rng(0)
    source, distractor = rng.normal(size=(2, 5000))
    eeg = np.array([source + distractor, distractor, *rng.normal(size=(2, 5000))])
    windows = Windows.stack([eeg], [np.stack([source, source], 1)], 1)
    model, _, solution = solved({"name": "mlr"}, windows)
    np.testing.assert_allclose(model.linear.weight[0].detach(), [1, -1, 0, 0], atol=1e-5)
    np.testing.assert_allclose(solution.patterns["x"], [1, 0, 0, 0], atol=0.06)


def test_the_kalman_kernel_is_the_textbook_recursion():
    rng = np.random.default_rng(0)
    position = gaussian_filter1d(rng.normal(size=(4000, 1)), 8, axis=0)
    states = np.hstack([position[1:], np.diff(position, axis=0)])
    measured = states[:, :1] + 0.2 * rng.normal(size=(3999, 1))
    a, w, h, q = state_space([states], measured)
    state, covariance = np.zeros(2), np.eye(2)
    for z in measured:
        state, covariance = a @ state, a @ covariance @ a.T + w
        gain = covariance @ h.T @ np.linalg.inv(h @ covariance @ h.T + q)
        state, covariance = state + gain @ (z - h @ state), covariance - gain @ h @ covariance
    response = impulse_response([states], measured, 300)
    np.testing.assert_allclose(
        np.einsum("tsm,tm->s", response, measured[:-301:-1]), state, atol=1e-8
    )


@pytest.mark.parametrize(("noise", "large"), [(0.001, 3000), (0.1, 3000), (3.0, 3000), (0.1, 0)])
def test_a_large_ridge_chooses_the_strength_that_trying_them_all_does(noise, large, monkeypatch):
    monkeypatch.setattr("premov.solvers.ridge._LARGE", large)
    rng = np.random.default_rng(0)
    signals = [lfilter(*butter(2, 0.06), rng.normal(size=(16, 525))) for _ in range(5)]
    x = [
        sliding_window_view(s.astype("f4"), 26, 1).transpose(1, 2, 0).reshape(500, -1)
        for s in signals
    ]
    y = [np.c_[w[:, 3] - w[:, 99], w[:, 7]] + noise * rng.normal(size=(500, 2)) for w in x]
    windows = Windows.stack(signals, y, 26)
    alphas, errors = np.logspace(-6, 3, 19) * np.vstack(x).var(0).mean(), 0
    for i in range(5):
        train_x, train_y = (
            np.vstack(arrays[:i] + arrays[i + 1 :]).astype(float) for arrays in (x, y)
        )
        every = linear_model.Ridge(alpha=2000 * np.repeat(alphas, 2), solver="svd")
        predicted = every.fit(train_x, np.tile(train_y, 19)).predict(x[i])
        errors += ((predicted - np.tile(y[i], 19)) ** 2).sum(0).reshape(19, 2)
    tuned = tune_ridge([moments(windows.subset([i])) for i in range(5)], np.logspace(-6, 3, 19))
    np.testing.assert_allclose(tuned.alphas, alphas[errors.argmin(0)], rtol=1e-4)
