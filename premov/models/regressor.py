"""Any linear scikit-learn regressor, fitted on the lagged windows and kept as mLR's layer.

Only ``predict`` is trusted. The weights are its response to each input alone, and they must then
reproduce it on whole windows. So a pipeline needs no ``coef_``, and no list of classes is kept.
"""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import torch

from premov.errors import PremovError
from premov.folds.windows import FitData, Shape, Windows
from premov.limits import MAX_REGRESSOR_VALUES
from premov.models.base import FitReport, TrainNetwork, refuse_start
from premov.models.mlr import Mlr
from premov.notes import Code
from premov.solvers.least_squares import at_strongest_lag

_BATCH = 256  # rows in one call of predict, and in a trial fit
_TRIAL_INPUTS = 8


class FittedRegressor(Mlr):
    """What a checkpoint keeps of a regressor: the layer. ``fitted_by`` is only a label."""

    def __init__(self, shape: Shape, *, fitted_by: str) -> None:
        super().__init__(shape)
        self.name = fitted_by  # type: ignore[misc]

    def fit(
        self, data: FitData, train_network: TrainNetwork, start: Self | None = None
    ) -> FitReport:
        refuse_start(self, start)
        raise PremovError("model.fitted_by is only a label. Name the regressor as model._target_.")


class Regressor(FittedRegressor):
    """Fits ``cls`` on [windows, lags x channels], oldest lag first, and the scaled targets."""

    def __init__(self, shape: Shape, cls: type, options: Mapping[str, Any]) -> None:
        from sklearn.base import is_classifier

        super().__init__(shape, fitted_by=cls.__name__)
        try:
            self.estimator = cls(**options)
            is_regressor = hasattr(self.estimator, "predict") and not is_classifier(self.estimator)
        except (TypeError, ValueError, LookupError, AttributeError) as error:
            raise PremovError(
                f"Cannot make {self.name} ({_one_line(error)}). Check the model keys."
            ) from error
        if not is_regressor:
            raise PremovError(
                f"{self.name} is not a regressor. Name a linear one, such as "
                "sklearn.linear_model.Ridge, or classify with model=csp_lda."
            )
        self._try_on_noise()

    def fit(
        self, data: FitData, train_network: TrainNetwork, start: Self | None = None
    ) -> FitReport:
        refuse_start(self, start)
        rows, notes = data.train.index(), []
        if len(rows) > (n_kept := MAX_REGRESSOR_VALUES // self.linear.in_features):
            notes.append(Code.WINDOWS_SUBSAMPLED.note(count=n_kept, total=len(rows)))
            rows = rows[np.linspace(0, len(rows) - 1, n_kept).round().astype(int)]
        inputs = partial(_design_matrix, data.train, rows)

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                weights, bias = self._solve(inputs, data.train.targets[rows], data.seed)
            except (PremovError, MemoryError):
                raise
            except Exception as error:  # a PremovError lets a search continue with other values
                raise PremovError(
                    f"{self.name} cannot be fitted on {len(rows)} windows of "
                    f"{self.linear.in_features} inputs ({_one_line(error)}). Check the model keys."
                ) from error
        texts = dict.fromkeys(_one_line(warning.message) for warning in caught)
        notes += [Code.REGRESSOR_WARNING.note(model=self.name, text=text) for text in texts]

        self.linear.weight.data = torch.tensor(weights.T.copy())
        self.linear.bias.data = torch.tensor(bias)
        x = inputs()
        output = x @ weights
        covariances = x.T @ (output - output.mean(0)) / len(x)
        patterns = at_strongest_lag(covariances.reshape(self.context, self.shape.n_chans, -1))
        return FitReport(notes, patterns=dict(zip(self.shape.targets, patterns, strict=True)))

    def _try_on_noise(self) -> None:
        """Refuse a non-linear regressor by a small fit, before the real one takes hours.

        One that needs more inputs or rows than these, as a PCA may, is judged after the real fit.
        """
        rng = np.random.default_rng(0)
        for n_inputs in (_TRIAL_INPUTS, self.linear.in_features):
            x = rng.normal(size=(_BATCH, n_inputs))
            y = x[:, :1] + x[:, -1:] ** 2 + rng.normal(0, 0.1, (_BATCH, self.shape.n_outputs))
            try:
                with warnings.catch_warnings(action="ignore"):
                    self._solve(x.copy, y, seed=0)
                return
            except PremovError:
                raise
            except Exception:  # the real fit reports it, if it fails too
                continue

    def _solve(
        self, inputs: Callable[[], np.ndarray], y: np.ndarray, seed: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights [inputs, targets] and the bias, from a fit for each target if need be.

        ``inputs`` makes the matrix anew, since an estimator may overwrite it.
        """
        from sklearn.base import clone
        from sklearn.utils import get_tags

        seeds = {
            key: seed % 2**32
            for key, value in self.estimator.get_params().items()
            if key.rpartition("__")[2] == "random_state" and value is None
        }
        layers = []
        for targets in [y] if get_tags(self.estimator).target_tags.multi_output else y.T:
            x, estimator = inputs(), clone(self.estimator).set_params(**seeds)
            examples = x[:: 1 + len(x) // _BATCH].copy()
            estimator.fit(x, targets.copy())
            del x
            layers.append(self._read_layer(estimator, examples))
        weights, biases = zip(*layers, strict=True)
        return np.hstack(weights), np.hstack(biases)

    def _read_layer(self, estimator: Any, examples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights and the bias that reproduce ``predict``, or refuse the estimator."""

        def predict(x: np.ndarray) -> np.ndarray:
            return np.asarray(estimator.predict(x.copy()), float).reshape(len(x), -1)

        n = examples.shape[1]
        bias = predict(np.zeros((1, n)))[0]
        impulses = (np.eye(min(_BATCH, n - first), n, first) for first in range(0, n, _BATCH))
        weights = np.vstack([predict(batch) for batch in impulses]) - bias

        x = np.vstack([examples, -3 * examples])  # beyond the training range, where one may clip
        expected = predict(x)
        rounding = 1e-9 * (np.abs(x) @ np.abs(weights) + np.abs(bias))
        if not (np.abs(x @ weights + bias - expected) <= 1e-4 * expected.std(0) + rounding).all():
            raise PremovError(
                f"{self.name} is not linear: its prediction is not a weighted sum of the window, "
                "so it cannot become the linear layer that premov exports and streams. Choose a "
                "linear regressor with linear steps before it, or a network, such as "
                "model=premovnet_mlp."
            )
        return weights, bias


def is_estimator(cls: type) -> bool:
    """Tell a scikit-learn class from a network, without importing scikit-learn."""
    return hasattr(cls, "__sklearn_tags__") and not issubclass(cls, torch.nn.Module)


def _design_matrix(windows: Windows, rows: np.ndarray) -> np.ndarray:
    """Copy these windows to float64 [windows, lags x channels]."""
    return windows.at(rows).transpose(0, 2, 1).reshape(len(rows), -1).astype(float)


def _one_line(message: object) -> str:
    return " ".join(str(message).split())[:300]
