"""``model=pls``, scikit-learn's regressors, and a user's own `Model`."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d
from sklearn import linear_model
from sklearn.base import clone
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestRegressor
from sklearn.multioutput import MultiOutputRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MinMaxScaler, PolynomialFeatures, StandardScaler
from sklearn.svm import SVR, LinearSVR

import premov
from premov.cli.main import main
from premov.folds.windows import FitData, Shape, Windows
from premov.models import regressor
from premov.models.creation import create_model, is_classifier
from premov.notes import Code

SHAPE = Shape(tuple("abcd"), 5, ("x", "y"), 100.0)
SMALL = ["data.subjects=1", "data.n_runs=1", "data.n_trials=8", "preprocess=iackd"]
SMALL += ["trainer.max_epochs=2", "audit=false", "report=false", "checkpoint_dir=null"]


def example(n_rows=80, mix=None):
    """Five trials of windows with a masked sample, and each trial as plain matrices."""
    rng = np.random.default_rng(0)
    signals = gaussian_filter1d(rng.normal(1, size=(5, 4, n_rows + 4)), 1) * [[1], [2], [5], [9]]
    signals = (signals if mix is None else mix @ signals).astype("f4")
    x = np.array([[s[:, i : i + 5].T.ravel() for i in range(n_rows)] for s in signals], float)
    y = (x[..., [0, 5]] + rng.normal(size=(5, n_rows, 2))) * [1, 7]
    y[:, 0] = np.nan
    return Windows.stack(signals, list(y), 5), x[:, 1:], y[:, 1:]


def fitted(options, windows, seed=0):
    model = create_model({"name": "pls"} | options, SHAPE)
    report = model.fit(FitData(windows, windows, None, seed), None)
    return model(torch.tensor(windows.at(windows.index())))[..., 0].numpy(), report


def options_of(estimator):
    return {"module": type(estimator), "options": estimator.get_params(deep=False)}


@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize("n_components", [1, 3, 12, 20])
def test_pls_predicts_what_scikit_learn_does_on_the_same_windows(n_components, scale):
    windows, x, y = example()
    x, y = np.vstack(x), np.vstack(y)
    ours, _ = fitted({"n_components": n_components, "scale": scale}, windows)
    theirs = PLSRegression(n_components, scale=scale).fit(x, y).predict(x)
    np.testing.assert_allclose(ours, theirs, atol=1e-7)


def test_pls_chooses_the_components_that_do_best_on_held_out_trials():
    windows, x, y = example()

    def error(n):
        total = 0
        for trial in range(5):
            pls = PLSRegression(n).fit(*(np.vstack(np.delete(a, trial, 0)) for a in (x, y)))
            total += np.square((pls.predict(x[trial]) - y[trial]) / np.vstack(y).std(0)).sum()
        return total

    (note,) = fitted({}, windows)[1].notes
    assert 1 < note.fields["n_components"] == min(range(1, 21), key=error) < 20


@pytest.mark.parametrize("mix", [np.eye(4) - 0.25, np.diag([1, 1, 1, 0])])
def test_pls_beyond_the_rank_of_the_channels_is_least_squares(mix):
    windows, x, y = example(mix=mix)
    x = np.c_[np.vstack(x), np.ones(395)]
    expected = x @ np.linalg.lstsq(x, np.vstack(y), rcond=1e-6)[0]
    np.testing.assert_allclose(fitted({"n_components": 20}, windows)[0], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("estimator", "is_single_output"),
    [
        (linear_model.Ridge(30, copy_X=False), False),
        (linear_model.ElasticNet(0.1), False),
        (linear_model.MultiTaskLasso(0.1), False),
        (linear_model.RidgeCV(), False),
        (PLSRegression(3), False),
        (linear_model.HuberRegressor(max_iter=1000), True),
        (linear_model.BayesianRidge(), True),
        (LinearSVR(C=0.001, random_state=3), True),
        (
            Pipeline([("z", StandardScaler()), ("pca", PCA(12)), ("fit", linear_model.Lasso(0.1))]),
            False,
        ),
    ],
)
def test_a_linear_regressor_becomes_a_layer_with_its_predictions(estimator, is_single_output):
    windows, x, y = example()
    x, y = np.vstack(x), np.vstack(y)
    theirs = MultiOutputRegressor(estimator) if is_single_output else clone(estimator)
    ours, _ = fitted(options_of(estimator), windows)
    np.testing.assert_allclose(ours, theirs.fit(x.copy(), y.copy()).predict(x), atol=1e-6)


@pytest.mark.parametrize(
    ("estimator", "cause"),
    [
        (SVR(), "SVR is not linear"),
        (RandomForestRegressor(2), "not linear"),
        (Pipeline([("x", PolynomialFeatures()), ("fit", linear_model.Ridge())]), "not linear"),
        (Pipeline([("x", MinMaxScaler(clip=True)), ("fit", linear_model.Ridge())]), "not linear"),
        (Pipeline([("x", PCA(12)), ("fit", SVR())]), "not linear"),
        (linear_model.LogisticRegression(), "not a regressor"),
        (PCA(), "not a regressor"),
    ],
)
def test_any_other_estimator_is_refused_before_it_sees_data(estimator, cause):
    with pytest.raises(premov.PremovError, match=cause):
        create_model(options_of(estimator), SHAPE)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (options_of(KNeighborsRegressor(300)), "not linear"),  # too many for the trial fit
        (options_of(linear_model.Ridge(-1)), "cannot be fitted.*alpha"),
        ({"_target_": "sklearn.linear_model.Ridge", "alhpa": 1}, "Cannot make Ridge.*alhpa"),
        ({"n_components": 21}, "at most 20"),
    ],
)
def test_a_fit_that_cannot_work_says_why(options, cause):
    with pytest.raises(premov.PremovError, match=cause):
        fitted(options, example()[0])


def test_random_state_follows_the_seed_and_warnings_become_notes():
    windows, x, y = example()
    sgd = linear_model.SGDRegressor(max_iter=2, eta0=1e-4)
    ours, report = fitted(options_of(Pipeline([("fit", sgd)])), windows, seed=7)
    with pytest.warns(UserWarning, match="Maximum number"):
        sgd.set_params(random_state=7).fit(np.vstack(x), np.vstack(y)[:, 0])
    np.testing.assert_allclose(ours[:, 0], sgd.predict(np.vstack(x)))
    assert [note.code for note in report.notes] == [Code.REGRESSOR_WARNING]


def test_too_many_windows_are_subsampled_with_a_note(monkeypatch):
    windows, x, _ = example(n_rows=4000)
    monkeypatch.setattr(regressor, "MAX_REGRESSOR_VALUES", 20 * 500)
    model = create_model(options_of(linear_model.Ridge()), SHAPE)
    tracemalloc.start()
    (note,) = model.fit(FitData(windows, windows, None, 0), None).notes
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert note.fields == {"count": 500, "total": 19995}
    assert peak < x.nbytes / 3


def test_a_regressors_checkpoint_loads_exports_and_is_scored_with_no_allow(planted, quick):
    settings = quick({"model.alpha": 1e-3, "preprocess.ica": "none"}, model=linear_model.Lasso)
    dataset = planted(n_runs=1)
    run = premov.train(dataset, settings, "run")
    assert b"sklearn" not in run.checkpoints[0].read_bytes()
    assert main(["export", "run", "--out", "decoder.pt"]) == 0
    eeg = torch.tensor(dataset.recordings[0].raw.get_data(), dtype=torch.float32)
    scored = run.table("predictions")
    rows = torch.jit.load("decoder.pt").step(eeg)[(100 * scored.time_s).round().to_numpy(int)]
    np.testing.assert_allclose(rows[:, 0], scored.x_pred, atol=1e-3)
    results = premov.evaluate("run", planted(n_runs=1, seed=1), "other").table("results")
    assert set(results.model) == {"Lasso"}
    assert results.query("metric == 'r'").value.min() > 0.7
    with pytest.raises(premov.PremovError, match="Lasso cannot be adapted"):
        premov.adapt("run", planted(n_runs=1, seed=1), "adapted")


OWN_MODELS = """
import numpy as np
import torch
from premov.models.base import FitReport, Model, solved_linear

class Solved(Model):
    def __init__(self, shape, *, n_samples):
        super().__init__(shape, context=n_samples)
        self.linear = solved_linear(shape.n_chans, shape.n_outputs)

    def forward(self, x):
        means = torch.nn.functional.avg_pool1d(x, self.context, stride=1)
        return self.linear(means.transpose(1, 2).double()).transpose(1, 2)

    def fit(self, data, train_network, start=None):
        rows = data.train.index()
        x = np.c_[data.train.at(rows).mean(2), np.ones(len(rows))]
        weights = torch.tensor(np.linalg.lstsq(x, data.train.targets[rows])[0])
        self.linear.weight[:], self.linear.bias[:] = weights[:-1].T, weights[-1]
        return FitReport()

class Trained(Model):
    def __init__(self, shape, n_samples, **layer):
        super().__init__(shape, context=n_samples)
        self.conv = torch.nn.Conv1d(shape.n_chans, shape.n_outputs, n_samples, **layer)

    def forward(self, x):
        return self.conv(x)
"""


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("Solved", "+model._target_=own_models.Solved model.name=mine +model.n_samples=4"),
        ("Trained", "model=custom model.module=own_models.Trained +model.options.n_samples=4"),
    ],
)
def test_a_users_model_is_fitted_stored_and_exported(name, keys):
    Path("own_models.py").write_text(OWN_MODELS)
    assert main(["train", *keys.split(), *SMALL, "hydra.run.dir=run"]) == 0
    assert premov.RunFolder(Path("run")).table("curves").empty == (name == "Solved")
    assert main(["export", "run"]) == 2
    assert main(["export", "run", "--allow", f"own_models.{name}"]) == 0
    assert premov.load_decoder("run", [f"own_models.{name}"]).parts.model.context == 4


def test_a_users_model_must_keep_the_contract_and_says_whether_it_classifies():
    Path("own_models.py").write_text(OWN_MODELS)
    options = {"_target_": "own_models.Trained", "n_samples": 4, "padding": 1}
    with pytest.raises(premov.PremovError, match=r"gives \[2, 2, 5\].*return \[2, 2, 3\]"):
        create_model(options, SHAPE)
    assert not is_classifier(options, wanted=True)
    assert not is_classifier({"_target_": linear_model.Ridge}, wanted=True)
