"""Partial least squares: mLR on the few components of the window that covary most with the hand."""

from typing import Self

from pydantic import PositiveInt

from premov.config.typed import require
from premov.folds.windows import FitData, Shape
from premov.models.base import FitReport, TrainNetwork, refuse_start
from premov.models.mlr import Mlr
from premov.notes import Code
from premov.solvers.least_squares import require_matrices
from premov.solvers.moments import moments
from premov.solvers.pls import choose_n_components, pls_path

_MAX_CHOSEN = 100  # components
_WITHOUT_FOLDS = 2  # components, if there is only one trial: scikit-learn's default
_INNER_FOLDS = 5


class Pls(Mlr):
    """The keys are those of scikit-learn's ``PLSRegression``, and all targets share the components.

    Left at None, ``n_components`` is chosen by cross-validation within the training trials.
    """

    name = "pls"

    def __init__(
        self, shape: Shape, *, n_components: PositiveInt | None = None, scale: bool = True
    ) -> None:
        super().__init__(shape)
        n_inputs = self.linear.in_features
        expected = f"at most {n_inputs}, the number of lags times that of channels"
        require((n_components or 1) <= n_inputs, "model.n_components", n_components, expected)
        self.n_components, self.scale = n_components, scale

    def fit(
        self, data: FitData, train_network: TrainNetwork, start: Self | None = None
    ) -> FitReport:
        refuse_start(self, start)
        require_matrices(2 if self.n_components else 4, self.linear.in_features)
        sums, n_components, notes = moments(data.train), self.n_components, []
        if n_components is None:
            n_components, folds = _WITHOUT_FOLDS, data.train.inner_folds(_INNER_FOLDS)
            if len(folds) > 1:
                held_out = (moments(data.train.subset(fold)) for fold in folds)  # one at a time
                n_components = choose_n_components(sums, held_out, _MAX_CHOSEN, self.scale)
            n_components = min(n_components, self.linear.in_features)
            notes.append(Code.PLS_COMPONENTS.note(n_components=n_components))
        weights = pls_path(sums, n_components, self.scale)[-1]
        return FitReport(notes, patterns=self.set_weights(weights, sums))
